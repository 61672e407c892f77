"""No model, error or sample count may depend on the datum of u, or on the units."""

from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from stomsfem_fx import Study

PAIRS = [
    *(
        (upscaler, surrogate)
        for upscaler in ("gmsfem", "msfem")
        for surrogate in ("direct", "interpolation", "reduced-basis")
    ),
    ("averaging", None),
    ("averaging", "interpolation"),
    ("lod", "direct"),
    ("lod", "interpolation"),
]


def powers(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


UNITS = st.tuples(powers(-6, 4), powers(-15, 6), powers(-5, 7), st.sampled_from([-300.0, 17.0, 1000.0, 1e4]))


def in_units(methods, length=1.0, kappa=1.0, u=1.0, datum=0.0):
    """The run's figures, in the units of the plain case. The datum is a multiple of u's unit."""

    def field(function, factor):
        return lambda x: factor * function(*x[:2] / length)

    lens = field(lambda x, y: 1.0 * (np.hypot(x - 0.37, y - 0.43) < 0.2), kappa)
    well = field(lambda x, y: -40.0 * (np.hypot(x - 0.6, y - 0.55) < 0.1), kappa * u / length**2)
    held = [{"on": "left", "value": u * (datum + 0.2)}, {"on": "right", "value": u * datum}]
    case = {
        "mesh": {"cells": [18, 18], "size": [length, length]},
        "medium": {
            "base": field(lambda x, y: np.exp(np.sin(23 * x + 1) * np.cos(17 * y)), kappa),
            "modes": {"lens": {"shape": lens, "loguniform": [0.1, 10]}},
        },
        "loads": {"default": {"source": well, "dirichlet": held}},
        "outputs": {
            "head": {"point": [0.6 * length, 0.55 * length]},
            "q": {"flux": "right"},
            "store": {"integral": 1},
        },
        "results": {"report": False},
    }
    result = Study(case, methods).run()
    summary, units = result.summary, np.array([u, kappa * u, u * length**2])
    rest = datum * units * [1, 0, 1]
    outputs, check = summary["loads"]["default"].values(), summary["check"]
    counts = summary["coarse_dofs"], summary["samples"], summary["plan"]["model"], len(summary["warnings"])
    errors = [own["model_error"] or 0 for own in outputs] / units
    if check and check.get("statistics"):
        relative = [own["relative"] for own in check["outputs"].values()]
        errors = [
            *errors,
            *relative,
            *check["errors"]["total"].values(),
            *check["statistics"]["fields"]["default"].values(),
        ]
    values = [
        (result.estimate.mean - rest) / units,
        result.estimate.std / units,
        *((np.array([own["interval"] for own in outputs]).T - rest) / units),
    ]
    return counts, np.array(errors), np.array(values)


plain = cache(in_units)


def assert_unchanged(methods, units):
    (counts, errors, values), expected = in_units(methods, *units), plain(methods)
    assert counts == expected[0]
    np.testing.assert_allclose(errors, expected[1], rtol=0.01, atol=1e-7)
    np.testing.assert_allclose(values, expected[2], rtol=0, atol=1e-6)


@pytest.mark.parametrize(("upscaler", "surrogate"), PAIRS)
@settings(max_examples=5, phases=[Phase.generate])
@given(units=UNITS)
def test_a_model_and_its_errors(upscaler, surrogate, units):
    methods = "coarse.blocks=[3, 3]", f"upscaler.name={upscaler}", "sampler.samples=40"
    assert_unchanged(methods + (f"surrogate.name={surrogate}",) * bool(surrogate), units)


@pytest.mark.parametrize("sampler", ["monte-carlo", "quasi-monte-carlo", "multilevel", "auto", "collocation"])
@settings(max_examples=3, phases=[Phase.generate])
@given(units=UNITS)
def test_the_samples_that_a_tolerance_takes(sampler, units):
    methods = (
        "coarse.blocks=[3, 3]",
        "upscaler.name=msfem",
        f"sampler.name={sampler}",
        "sampler.tolerance=5e-3",
    )
    assert_unchanged(methods, units)


@settings(max_examples=3, phases=[Phase.generate])
@given(units=UNITS)
def test_the_plan(units):
    assert_unchanged(("sampler.samples=200000",), units)


def test_a_drawdown_under_heads_of_a_thousand_is_the_fine_models(flow):
    well = "-900*(abs(x - 0.52) < 0.02 and abs(y - 0.47) < 0.02)"
    case = flow(
        mesh={"cells": [96, 96]},
        medium={
            "base": "exp(2*sin(23*x)*cos(31*y))",
            "modes": {"lens": {"shape": "abs(y - 0.3) < 0.1", "uniform": [0, 2]}},
        },
        upscaler={"name": "gmsfem"},
        sampler={"samples": 24},
        loads={"default": {"source": well, "dirichlet": [{"on": "boundary", "value": 1000}]}},
        outputs={"q": {"point": [0.52, 0.47]}},
    )
    found, truth = (Study(case).run(fine=fine).estimate for fine in (False, True))
    np.testing.assert_allclose(1000 - found.table, 1000 - truth.table, rtol=1e-3)
    assert np.linalg.norm(found.field_mean - truth.field_mean) < 1e-3 * np.linalg.norm(
        1000 - truth.field_mean
    )
