"""The parts of the benchmark. Each gives the rows of one table."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from math import log
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import cases, everyday, fine_solvers, spe10_3d, to_tolerance
from benchmarks.calibration import SAMPLERS, applies, calibrate
from benchmarks.calibration_media import MEDIA
from benchmarks.forecasts import measure as measure_forecasts
from benchmarks.lookup import measure as measure_lookup
from benchmarks.measure import in_new_process
from stomsfem_fx.parallel.reporting import duration

type Row = tuple[str, dict[str, Any], dict[str, str]]
"""A name, the raw figures, and the table's cells by heading."""


def _times(slow: float, fast: float) -> str:
    ratio = float(f"{slow / fast:.3g}")
    return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:g}"


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:.2f}"


_measured_once = cache(in_new_process)


def _case_row(name: str, case: cases.Case) -> Row:
    found = _measured_once(case)
    fine, sample, offline = found["best"]["fine"], found["best"]["surrogate"], found["offline"]
    with_fields, direct = found["run_with_fields"], (found["best"]["direct"], found["direct_singly"])
    cells = {
        "unknowns": f"{found['coarse_dofs']:,}",
        "L2 error": f"{found['errors']['total']['l2']:.1e}",
        "surrogate error": f"{found['errors']['surrogate']['l2']:.1e}",
        "fine solve": duration(fine),
        "sample": duration(sample),
        "x fine": _times(fine, sample),
        "x fine in a run; with fields": _times(fine, found["run"]) + "; " + _times(fine, with_fields),
        "x direct, batched; singly": "; ".join(_times(own, sample) for own in direct),
        "offline": f"{duration(offline)} = {offline / fine:.0f} fine",
        "break-even": f"{offline / (fine - sample):.0f}" if fine > sample else "never",
        "restart": f"{found['restart'] / offline:.0%}" if found["restart"] else "-",
        "GB; with check": f"{_gigabytes(found['peak_bytes'])}; {_gigabytes(found['peak_bytes_with_check'])}",
    }
    return name, found, cells


def standard(options: argparse.Namespace) -> Iterator[Row]:
    for name, case in cases.standard_cases(options.data).items():
        if not options.case or name in options.case:
            yield _case_row(name, case)


def fine(_: argparse.Namespace) -> Iterator[Row]:
    for name, case in (
        ("high contrast", cases.GMSFEM),
        ("perforated plate", cases.PLATE),
        ("cube", cases.CUBE),
    ):
        found = fine_solvers.measure(case)
        yield (
            name,
            found,
            {solver: duration(seconds) if seconds else "-" for solver, seconds in found.items()},
        )


def resolution(_: argparse.Namespace) -> Iterator[Row]:
    for ratio in (10, 20, 40, 80):
        yield _case_row(f"H/h {ratio}", cases.growing(10, ratio))


def growth(_: argparse.Namespace) -> Iterator[Row]:
    """Ten times the cells and blocks, twice. The small size runs before and after, against the drift."""
    for name, method in (("gmsfem", '{name="gmsfem"}'), ("msfem", '{name="msfem", oversampling=2}')):
        for sizes in ((10, 32), (20, 64)):
            small, large = (cases.growing(blocks, 20).changed(f"upscaler={method}") for blocks in sizes)
            before, after, again = in_new_process(small), in_new_process(large), in_new_process(small)
            before["offline"] = (before["offline"] + again["offline"]) / 2
            pair = before, after
            cells = {
                "L2 error": "; ".join(f"{own['errors']['total']['l2']:.1e}" for own in pair),
                "sample": "; ".join(duration(own["best"]["surrogate"]) for own in pair),
                "offline": "; ".join(duration(own["offline"]) for own in pair),
                "its growth": _times(after["offline"], before["offline"]),
                "GB": "; ".join(_gigabytes(own["peak_bytes"]) for own in pair),
                "their growth": _times(after["peak_bytes"], before["peak_bytes"]),
                "n log n": _times(*(own["cells"] * log(own["cells"]) for own in (after, before))),
            }
            yield (
                f"{name}, {before['cells']:,} to {after['cells']:,}",
                {"small": before, "large": after},
                cells,
            )


def samples(_: argparse.Namespace) -> Iterator[Row]:
    for count in (100_000, 1_000_000):
        found = in_new_process(replace(cases.MSFEM, check_samples=0), samples=count)
        yield (
            f"{count:,}",
            found,
            {"sample": duration(found["run_with_fields"]), "GB": f"{found['peak_bytes'] / 1e9:.3f}"},
        )


def ranks(_: argparse.Namespace) -> Iterator[Row]:
    """Two separate one-rank runs at once show the most that this machine's two cores can give."""
    for name, case, count in (
        ("high contrast, msfem", cases.MSFEM, 120_000),
        ("high contrast, gmsfem", cases.GMSFEM, 60_000),
        ("inclusions", cases.INCLUSIONS, 3_200),
    ):
        run = partial(in_new_process, replace(case, check_samples=0), samples=count)
        with ThreadPoolExecutor(2) as pool:
            rounds = [(run(1), run(2), list(pool.map(run, (1, 1)))) for _ in range(3)]
        cells = {}
        for stage in ("offline", "run", "run_with_fields"):
            shared = median(one[stage] / two[stage] for one, two, _ in rounds)
            apart = median(sum(one[stage] / own[stage] for own in pair) for one, _, pair in rounds)
            cells[f"{stage.replace('_', ' ')}; apart"] = f"{shared:.2f}; {apart:.2f}"
        yield name, {"rounds": rounds}, cells


def rivals(_: argparse.Namespace) -> Iterator[Row]:
    from threadpoolctl import threadpool_limits

    from benchmarks.global_reduced_basis import measure

    for name, case in (
        ("cookies", cases.COOKIES),
        ("high contrast", cases.GMSFEM),
        ("inclusions", cases.INCLUSIONS),
    ):
        ours = _measured_once(case)
        with threadpool_limits(1):
            theirs = measure(case)
        cells = {
            "our error": f"{ours['errors']['total']['l2']:.1e}",
            "our offline": duration(ours["offline"]),
            "our sample": duration(ours["best"]["surrogate"]),
            "pyMOR modes (snapshots)": f"{theirs['modes']} ({theirs['snapshots']})",
            "its error": f"{theirs['error']:.1e}",
            "its offline": duration(theirs["offline"]),
            "its sample": duration(theirs["sample"]) if "sample" in theirs else "-",
            "batched in NumPy": duration(theirs["sample_batched"]) if "sample" in theirs else "-",
        }
        yield name, {"ours": ours, "pymor": theirs}, cells


def lookup(_: argparse.Namespace) -> Iterator[Row]:
    found = measure_lookup()
    cells = {name: duration(value) for name, value in found.items() if name not in ("points", "difference")}
    yield f"{found['points']:,.0f} points", found, cells | {"from direct": f"{found['difference']:.0e}"}


def reservoir(options: argparse.Namespace) -> Iterator[Row]:
    for layers in options.layers if options.data else ():
        with tempfile.TemporaryDirectory() as folder:
            yield _case_row(f"{layers} layers", spe10_3d.write_case(options.data, layers, Path(folder)))


def gallery(options: argparse.Namespace) -> Iterator[Row]:
    for name, case in everyday.gallery_cases(options.data).items():
        if options.case and name not in options.case:
            continue
        for found in everyday.measure(case, options.samples):
            cells = {
                "samples": f"{found['samples']:,}",
                "model": found["model"],
                "run": duration(found["seconds"]),
                "--fine": duration(found["fine_seconds"]),
                "share of 1.5 x that + 20 s": f"{found['seconds'] / (1.5 * found['fine_seconds'] + 20):.2f}",
                "accuracy": f"{found['accuracy']:.0e}",
                "stated; true error; bias": "; ".join(
                    f"{found[key]:.1e}" for key in ("stated_error", "error", "bias")
                ),
                "warnings": str(len(found["warnings"])),
            }
            yield name, found, cells


def forecasts(options: argparse.Namespace) -> Iterator[Row]:
    for name, case in everyday.gallery_cases(options.data).items():
        for samples in options.samples if not options.case or name in options.case else ():
            found = measure_forecasts(case, samples)
            ratios = {
                key: f"{found[key][1] / found[key][0]:.2f}" if found[key][0] else "-"
                for key in ("whole run", "offline", "a sample", "memory")
            }
            cells = {
                "samples": f"{samples:,}",
                "model": found["model"],
                "run": duration(found["whole run"][1]),
            }
            yield name, found, cells | ratios | {"check over the rest": f"{found['check']:.2f}"}


def calibration(options: argparse.Namespace) -> Iterator[Row]:
    for name, medium in MEDIA.items():
        for sampler in SAMPLERS if not options.case or name in options.case else ():
            if applies(medium, sampler):
                found = calibrate(medium, sampler, options.seeds)
                cells = {
                    key.replace("_", " "): f"{found[key]:.0%}"
                    for key in ("covered", "warned", "covered_or_warned")
                }
                cells |= {"width": f"{found['width']:.2f}", "fine solves": f"{found['fine_solves']:,.0f}"}
                yield name, found | {"sampler": sampler}, {"sampler": sampler, **cells}


def tolerance(options: argparse.Namespace) -> Iterator[Row]:
    for name, problem in to_tolerance.PROBLEMS.items():
        if options.case and name not in options.case:
            continue
        found = to_tolerance.measure(problem)
        cells = {
            "outflow": f"{found['mean']:.4f} +- {found['standard_error']:.4f}",
            "fine solve": duration(found["fine"]),
            "plain samples": f"{found['plain_samples']:,.0f}",
            "auto": duration(found["auto"]),
            "x plain": _times(found["plain_samples"] * found["fine"], found["auto"]),
            "classical multilevel": duration(found["classical"]),
        }
        yield name, found, cells


PARTS: dict[str, Callable[[argparse.Namespace], Iterator[Row]]] = {
    part.__name__: part
    for part in (
        standard,
        gallery,
        forecasts,
        calibration,
        tolerance,
        fine,
        rivals,
        resolution,
        growth,
        samples,
        ranks,
        lookup,
        reservoir,
    )
}
