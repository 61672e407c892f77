"""What ``stomsfem info`` prints."""

from collections.abc import Iterable

import numpy as np

from stomsfem_fx.pipeline.forecast import cautions, forecast
from stomsfem_fx.pipeline.levels import Levels
from stomsfem_fx.planning.explain import plan_text
from stomsfem_fx.reporting import duration, log
from stomsfem_fx.results.tables import aligned

_NAMES_SHOWN = 12


def describe(levels: Levels) -> str:
    upscaling, methods, plan = levels.upscaling, levels.methods, levels.plan
    setting, expected = upscaling.setting, forecast(upscaling, methods, plan, levels.seconds)
    mesh = setting.mesh
    for caution in cautions(upscaling, methods, plan, expected):
        log.warning(caution)
    extent = " x ".join(f"[{lower:g}, {upper:g}]" for lower, upper in mesh.bounds.T)
    counts = zip(*np.unique(upscaling.local_dimensions, return_counts=True), strict=True)
    rows = [
        ["mesh", f"{len(mesh.cells):,} {mesh.cell_type} cells and {len(mesh.points):,} nodes in {extent}"],
        ["cell groups", _listed(mesh.cell_groups)],
        ["facet groups", _listed(mesh.facet_groups)],
        ["medium", setting.medium.description],
        ["loads", _listed(load.name for load in setting.loads)],
        ["outputs", _listed(output.name for output in setting.loads[0].outputs)],
    ]
    if not plan.uses_fine:
        rows.append(["blocks", f"{setting.blocks.description}; {expected.distinct_blocks:,} distinct"])
        rows.append(["local dimensions", ", ".join(f"{size} on {count:,} blocks" for size, count in counts)])
    for kind, table in methods.resolved().items():
        if plan.uses_fine and kind != "sampler":
            continue
        options = ", ".join(
            f"{key} = {value}" for key, value in table.items() if key != "name" and value is not None
        )
        rows.append([kind, table["name"] + (f" ({options})" if options else "")])
    times = (
        f"offline {duration(expected.offline_seconds)}, a sample {duration(expected.sample_seconds)}, "
        f"a fine solve {duration(expected.fine_seconds)}"
    )
    rows.append(["rough time forecast", times])
    count = (
        f"for {expected.samples:,} samples" if expected.samples else "and the samples, which are not known"
    )
    rows.append(["the whole run", f"about {duration(expected.total_seconds)} {count}"])
    rows.append(["rough memory forecast", f"{expected.rank_bytes / 1e9:.2f} GB a rank"])
    return f"{aligned(rows)}\n\n{plan_text(plan, levels.given_case, setting)}"


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - _NAMES_SHOWN:,} more" if len(every) > _NAMES_SHOWN else ""
    return ", ".join(every[:_NAMES_SHOWN]) + more or "none"
