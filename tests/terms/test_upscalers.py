"""Each upscaler is as accurate with the equation's further terms as without them, or refuses them."""

import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.interfaces import InputError

SIDES = [{"on": "left", "value": 1}, {"on": "right", "value": 0}]
WAVY = {
    "mesh": {"cells": [32, 32]},
    "coarse": {"blocks": [4, 4]},
    "medium": {
        "kind": "affine",
        "transform": "exp",
        "base": "2*sin(23*x + 5*y*y)*cos(17*y - 4*x)",
        "modes": {"m": {"shape": 1, "per": "floor(2*x) + 2*floor(2*y)", "uniform": [-1, 1]}},
    },
    "upscaler": {"name": "gmsfem", "probes": False},
    "surrogate": {"name": "direct"},
    "sampler": {"samples": 8},
    "check": {"samples": 0},
}
MILD = {"kind": "affine", "base": 1, "modes": {"ramp": {"shape": "x", "uniform": [0, 1]}}}
COOLED = {
    "equation": {"reaction": "3*(y > 0.5)"},
    "variables": {"air": {"uniform": [0.5, 1.5]}},
    "loads": {
        "held": {"dirichlet": SIDES[:1], "robin": [{"on": "right", "coefficient": "2 + y", "value": "-y"}]},
        "free": {
            "source": 4,
            "robin": [{"on": "boundary", "coefficient": 1, "value": "1 + x", "times": "air"}],
        },
    },
    "outputs": {"part": {"flux": "near(x, 1) and y > 0.4"}, "left": {"flux": "left"}, "highest": {"max": 1}},
}


def well(name, at, **keys):
    return {"name": name, "at": at, "radius": 1e-4, **keys}


@pytest.mark.parametrize(
    "tables",
    [
        {
            "loads": {"only": {"dirichlet": SIDES, "source": 1}},
            "outputs": {
                "along": {"flux": "near(x, 0.3125) and y < 0.4", "out_of": "x > 0.3125"},
                "across": {"flux": "near(y, 0.5) and x < 0.6", "out_of": "y > 0.5"},
            },
        },
        {
            "loads": {"only": {"dirichlet": SIDES, "wells": [well("idle", [0.76, 0.52], rate=0)]}},
            "outputs": {"idle": {"well": "idle"}, "lowest": {"min": "x < 0.5"}},
        },
        {
            "loads": {"only": {"wells": [well("in", [0, 0], rate=1), well("out", [0.8, 0.7], rate=-1)]}},
            "outputs": {"out": {"well": "out"}},
            "mesh": {"cells": [16, 16], "cell": "triangle"},
            "coarse": {"parts": 5},
        },
        *(
            {
                "equation": {"periodic": ["x", "y"]},
                "loads": {"along": {"gradient": [1, 0]}},
                "outputs": {"diagonal": {"flux": "right"}, "off": {"flux": "top"}},
                "coarse": {"blocks": blocks},
            }
            for blocks in ([1, 2], [4, 4])
        ),
        COOLED | {"mesh": {"cells": [6, 6, 4]}, "coarse": {"blocks": [2, 2, 2]}},
    ],
    ids=["inner fluxes", "an idle well", "wells alone", "few periodic blocks", "periodic", "3D"],
)
def test_gmsfem_meets_its_tolerance_without_generic_probes(tables, errors):
    of_outputs, of_mean, of_std = errors(WAVY | tables)
    assert of_outputs < 1e-3 and of_mean < 2e-3 and of_std < 1e-2


def test_gmsfem_resolves_a_hot_spot_behind_a_weak_film(errors):
    load = {
        "source": "100*((x - 0.4)**2 + (y - 0.34)**2 < 0.003)",
        "robin": [{"on": "top", "coefficient": 0.01, "value": 300}],
    }
    _, of_mean, of_std = errors(WAVY | {"loads": {"chip": load}})
    assert of_mean < 2e-3 and of_std < 1e-2


@pytest.mark.parametrize("options", [{}, {"boundary": "oscillatory"}, {"formulation": "petrov-galerkin"}])
def test_msfem_converges_to_a_fin_with_a_convective_tip(options):
    load = {
        "dirichlet": [{"on": "left", "value": 1}],
        "robin": [{"on": "right", "coefficient": 3, "value": 0}],
    }
    fin = WAVY | {"medium": {"kind": "affine", "base": 1}, "upscaler": {"name": "msfem", **options}}
    fin |= {"equation": {"reaction": 4}, "loads": {"fin": load}, "sampler": {"samples": 1}}
    fin |= {"outputs": {"base": {"flux": "left"}, "tip": {"flux": "right"}}}
    exact = np.array([-2 * (np.sinh(2) + 1.5 * np.cosh(2)), 3]) / (np.cosh(2) + 1.5 * np.sinh(2))
    coarse, finer = (
        abs(
            Study(fin | {"mesh": {"cells": [4 * n] * 2}, "coarse": {"blocks": [n, n]}}).run().estimate.mean
            / exact
            - 1
        )
        for n in (4, 8)
    )
    assert finer.max() < 5e-3
    assert coarse / finer == pytest.approx(4, rel=0.1)


def test_msfem_is_the_fine_model_where_blocks_are_cells(errors):
    tables = {"mesh": {"cells": [5, 5]}, "coarse": {"blocks": [5, 5]}, "upscaler": {"name": "msfem"}}
    assert max(errors(WAVY | COOLED | tables)) < 1e-10


def test_msfem_shares_no_fit_between_blocks_whose_surroundings_differ(errors):
    load = {"robin": [{"on": "top", "coefficient": 5, "value": "sin(9*x)"}]}
    outputs = {"part": {"flux": "near(y, 1) and x < 0.3"}, "lowest": {"min": 1}}
    tables = {"mesh": {"cells": [24, 24]}, "coarse": {"blocks": [12, 12]}, "upscaler": {"name": "msfem"}}
    tables |= {"medium": {"kind": "affine", "base": 1, "modes": {"all": {"shape": 1, "uniform": [0, 1]}}}}
    assert errors(WAVY | tables | {"loads": {"only": load}, "outputs": outputs})[0] < 0.05


@pytest.mark.parametrize(
    "upscaler", [{"name": "msfem", "oversampling": 2}, {"name": "spectral"}, {"name": "lod"}]
)
def test_all_take_floating_and_uncertain_loads(aquifer, upscaler, errors):
    flow = [{"on": on, "value": value, "times": "recharge"} for on, value in (("left", 1), ("right", -1))]
    tables = {"loads": {"through": {"neumann": flow}}, "variables": {"recharge": {"uniform": [1, 2]}}}
    tables |= {"outputs": {"highest": {"max": 1}, "corner": {"point": [0, 0]}}, "upscaler": upscaler}
    tables |= {"mesh": {"cells": [16, 16]}, "coarse": {"blocks": [4, 4]}, "medium": MILD}
    of_outputs, of_mean, _ = errors(aquifer | tables)
    held = {"neumann": flow[1:], "dirichlet": [{"on": "left", "value": 1}]}
    assert of_outputs < 0.03
    assert of_mean < 2 * errors(aquifer | tables | {"loads": {"through": held}})[1]


@pytest.mark.parametrize(
    "upscaler, terms",
    [
        ({"name": "msfem"}, "wells"),
        ({"name": "msfem", "oversampling": 2}, "Robin conditions or wells"),
        ({"name": "spectral"}, "Robin conditions or wells"),
        ({"name": "lod"}, "Robin conditions or wells"),
    ],
)
def test_other_terms_are_refused_before_any_work(aquifer, upscaler, terms, monkeypatch):
    monkeypatch.setattr("stomsfem_fx.study.build", None)
    as_level = {"sampler": {"name": "multilevel", "tolerance": 0.1, "levels": [{"upscaler": upscaler}]}}
    for tables in ({"upscaler": upscaler}, as_level):
        with pytest.raises(InputError, match=f"{upscaler['name']} cannot treat {terms}; use gmsfem"):
            Study(aquifer | tables).run()
    monkeypatch.undo()
    assert Study(aquifer | {"upscaler": upscaler}).run(fine=True).estimate.samples == 8
