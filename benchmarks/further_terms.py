"""What wells, films and uncertain loads cost, beside the same medium with Dirichlet data alone."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from benchmarks import whole_process
from benchmarks.cases import EXAMPLES, Case

_TWO_SIDES = 'loads={{plain={{dirichlet=[{{on="{}", value={}}}, {{on="{}", value={}}}]}}}}'
_WELL_FIELD, _HEAT_SINK = Case(EXAMPLES / "well_field.toml"), Case(EXAMPLES / "heat_sink.toml")
_NO_MAX = 'outputs={fin_tips={mean_on="top"}}'
_PAIRS = {
    "well field": (
        _WELL_FIELD,
        _WELL_FIELD.changed(
            "variables={}",
            _TWO_SIDES.format("left", '"50 + y / 2000"', "right", 52),
            'outputs={wetland={point=[1600, 1300]}, to_river={flux="left"}}',
        ),
    ),
    "heat sink, without max": (
        _HEAT_SINK.changed(_NO_MAX),
        _HEAT_SINK.changed(
            "variables={}", _TWO_SIDES.format("bottom", 1, "top", 0), 'outputs={q={flux="top"}}'
        ),
    ),
}
_PAIRS["heat sink"] = _HEAT_SINK, _PAIRS["heat sink, without max"][1]
_FINE_DRAWS, _REPEATS = 64, 2


def further_terms(options: Namespace) -> Iterator[tuple[str, dict[str, float], dict[str, str]]]:
    """Whole runs on the defaults, in turn. Outputs are compared draw by draw with ``--fine``."""
    for name, pair in _PAIRS.items():
        if options.case and name not in options.case:
            continue
        runs = [[whole_process.run(case) for case in pair] for _ in range(_REPEATS)]
        seconds = np.min([[run.sample_seconds for run in own] for own in runs], axis=0)
        own, fine = runs[0][0], whole_process.run(pair[0].changed(f"sampler.samples={_FINE_DRAWS}"), "--fine")
        assert own.table is not None
        assert fine.table is not None
        errors = np.sqrt(np.mean((own.table[:_FINE_DRAWS] - fine.table) ** 2, axis=0))
        checked = own.summary["check"]
        sizes = [output["rms"] / output["relative"] for output in checked["outputs"].values()]
        figures = {
            "sample": seconds[0],
            "ratio": seconds[0] / seconds[1],
            "gain": fine.sample_seconds / seconds[0],
            "accuracy": own.summary["plan"]["accuracy"],
            "l2": checked["errors"]["total"]["l2"],
            "outputs": float((errors / sizes).max()),
        }
        cells = {
            "A sample": f"{1e3 * seconds[0]:.2g} ms",
            "x Dirichlet alone": f"{figures['ratio']:.2f}",
            "x `--fine`": f"{figures['gain']:,.0f}",
            "Accuracy planned": f"{figures['accuracy']:.0e}",
            "L2 error, outputs": f"{figures['l2']:.1e}, {figures['outputs']:.1e}",
        }
        yield name, figures, cells
