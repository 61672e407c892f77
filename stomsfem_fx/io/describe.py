"""What ``stomsfem info`` prints."""

from collections.abc import Iterable

import numpy as np

from stomsfem_fx.io.grids.readings import in_words
from stomsfem_fx.io.results.tables import aligned
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.forecast import cautions, forecast
from stomsfem_fx.offline.plan.explain import plan_text
from stomsfem_fx.parallel.reporting import duration, log

_NAMES_SHOWN = 12
"""They fit on a line."""


def describe(model: Built, planning: float) -> str:
    """Collective. For a model that has only begun. ``planning`` is the time that this took."""
    problem, plan, expected = model.problem, model.plan, forecast(model, planning)
    mesh, methods = problem.mesh, problem.methods
    for caution in cautions(model, expected):
        log.warning(caution)
    extent = " x ".join(f"[{lower:g}, {upper:g}]" for lower, upper in mesh.bounds.T)
    counts = zip(*np.unique(model.media.dimensions, return_counts=True), strict=True)
    rows = [
        ["mesh", f"{len(mesh.cells):,} {mesh.cell_type} cells and {len(mesh.points):,} nodes in {extent}"],
        ["cell groups", _listed(mesh.cell_groups)],
        ["facet groups", _listed(mesh.facet_groups)],
        *([key, in_words(reading)] for key, reading in problem.files.readings.items()),
        ["medium", problem.medium.description],
        ["loads", _listed(load.name for load in problem.loads)],
        ["outputs", _listed(output.name for output in problem.loads[0].outputs)],
    ]
    if not plan.uses_fine:
        rows.append(["blocks", f"{problem.blocks.description}; {expected.distinct_blocks:,} distinct"])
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
    return f"{aligned(rows)}\n\n{plan_text(plan, problem)}"


def _listed(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - _NAMES_SHOWN:,} more" if len(every) > _NAMES_SHOWN else ""
    return ", ".join(every[:_NAMES_SHOWN]) + more or "none"
