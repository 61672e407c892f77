"""The fine model in lanes against PETSc's, which shares no solver with it."""

import numpy as np
import pytest

from stomsfem_fx import Study

LOADS = {
    "mixed": {"source": "1 + x", "dirichlet": [{"on": "boundary", "value": "1000 + x*y"}]},
    "inflow": {"dirichlet": [{"on": "left", "value": 1}], "neumann": [{"on": "top", "value": 2}]},
    "slope": {"dirichlet": [{"on": "boundary", "value": "x"}]},
}


def both(case):
    return [
        Study(case | {"fine": {"solver": solver}}).run(fine=True).estimate for solver in ("lanes", "direct")
    ]


@pytest.mark.parametrize(
    "mesh",
    [
        {"cells": [14, 9]},
        {"cells": [9, 9], "cell": "triangle", "active": "x < 0.7 or y > 0.4"},
        {"cells": [5, 4, 3], "cell": "tetrahedron"},
        {"cells": [1, 1]},
    ],
    ids=str,
)
def test_outputs_and_fields_agree(mesh):
    dim = len(mesh["cells"])
    lanes, petsc = both(
        {
            "mesh": mesh,
            "medium": {"kind": "gaussian", "covariance": "exponential", "lengths": 0.3, "transform": "exp"}
            | {"scale": ["1 + y", 2, 0.1][:dim]},
            "sampler": {"samples": 19},
            "loads": LOADS,
            "outputs": {
                "probe": {"point": [0.4] * dim},
                "moment": {"integral": "x"},
                "west": {"flux": "left"},
            },
        }
    )
    for name in ("table", "field_mean", "field_std"):
        np.testing.assert_allclose(getattr(lanes, name), getattr(petsc, name), rtol=0, atol=1e-9)


def test_an_extreme_contrast_keeps_its_digits():
    """Layers in series, of which the middle one conducts up to 1e13 times better."""
    study = Study(
        {
            "mesh": {"cells": [30, 10]},
            "medium": {
                "base": 1,
                "modes": {"layer": {"shape": "abs(x - 0.5) < 0.1", "loguniform": [1, 1e13]}},
            },
            "fine": {"solver": "lanes"},
            "sampler": {"samples": 40},
            "loads": {"default": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}},
            "outputs": {"outflow": {"flux": "right"}},
        }
    )
    outflows = study.run(fine=True).estimate.table
    layer = 1 + study.parametrization.laws.draw(0, 0, 40)
    np.testing.assert_allclose(outflows, 1 / (0.8 + 0.2 / layer), rtol=1e-4)
    assert layer.max() > 1e12
