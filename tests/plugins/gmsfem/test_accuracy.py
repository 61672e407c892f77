import numpy as np
import pytest

from stomsfem_fx import InputError, Study

TOLERANCE = 1e-3
ACROSS = {"left": 1, "right": 0}
TILES = {"shape": 1, "per": "floor(3*x) + 3*floor(3*y)", "loguniform": [0.03, 30]}


def affine(**keys):
    return {"kind": "affine", "modes": {"tiles": TILES}} | keys


def test_a_tighter_tolerance_buys_accuracy_with_unknowns(make_case, compare, upscale):
    sizes = []
    for tolerance in (1e-2, 1e-4, 1e-6):
        case = make_case(upscaler={"tolerance": tolerance})
        assert compare(case)[0] <= tolerance
        space = upscale(case)[0]
        sizes.append(space.size - len(space.fixed))
    skeleton = 2 * 5 * 47 - 25
    assert sizes[0] < sizes[1] < sizes[2] < skeleton
    assert sizes[0] < skeleton / 4


@pytest.mark.parametrize("contrast", [1e-6, 1e2, 1e6])
def test_any_contrast(make_case, compare, contrast):
    inside = "sin(20*y + 2*sin(7*x)) > 0.8 and 0.1 < x < 0.9"
    modes = {"channels": {"shape": inside, "uniform": [contrast, 2 * contrast]}}
    medium = {"kind": "affine", "base": f"not ({inside})", "modes": modes}
    assert compare(make_case(medium=medium))[0] <= TOLERANCE


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"coarse": {"blocks": [1, 1]}, "source": "sin(9*x*y)"}, id="one block"),
        pytest.param({"coarse": {"blocks": [5, 1]}, "dirichlet": ACROSS}, id="strips without vertices"),
        pytest.param({"mesh": {"cells": [6, 6]}, "dirichlet": ACROSS}, id="blocks of one cell"),
        pytest.param({"mesh": {"cells": [6, 30]}}, id="blocks without interior"),
        pytest.param(
            {
                "mesh": {"cells": [1, 1]},
                "medium": {"kind": "affine", "base": 1},
                "dirichlet": {"boundary": "1 + x"},
            },
            id="nothing free",
        ),
        pytest.param({"dirichlet": {"x < 0.4": "y"}}, id="blocks of Dirichlet nodes"),
        pytest.param({"dirichlet": {"near(x, 0.25) or near(x, 0.5)": "sin(25*y) > 0"}}, id="inner lines"),
        pytest.param({"dirichlet": {"near(x, 0.25) and near(y, 0.25)": 0}}, id="one Dirichlet node"),
        pytest.param({"source": "1e3*(abs(x - 0.4) + abs(y - 0.6) < 0.03)"}, id="well"),
        pytest.param(
            {"source": 0, "dirichlet": {"left": 0}, "neumann": [{"on": "top", "value": "x*x"}]}, id="Neumann"
        ),
        pytest.param({"mesh": {"cells": [30, 30], "cell": "triangle"}, "coarse": {"parts": 23}}, id="parts"),
        pytest.param({"mesh": {"cells": [36, 36], "active": "sin(17*x)*sin(17*y) < 0.7"}}, id="holes"),
        pytest.param({"medium": affine(scale=[[2, "1.2*x"], ["1.2*x", 1]])}, id="tensor"),
        pytest.param({"medium": affine(scale=[1e-13, 1e-16])}, id="anisotropic, in SI units"),
        pytest.param({"medium": {"kind": "affine", "base": "exp(3*sin(30*x*y))"}}, id="deterministic"),
        pytest.param({"upscaler": {"probes": False}}, id="no probes"),
        pytest.param({"mesh": {"cells": [9, 9, 9]}, "coarse": {"blocks": [3, 3, 3]}}, id="hexahedra"),
        pytest.param(
            {
                "mesh": {"cells": [7, 7, 7], "cell": "tetrahedron"},
                "coarse": {"parts": 9},
                "dirichlet": ACROSS,
            },
            id="tetrahedra in parts",
        ),
    ],
)
def test_awkward_cases_meet_the_tolerance(make_case, compare, changes):
    assert (
        compare(make_case(**{"mesh": {"cells": [24, 24]}, "coarse": {"blocks": [6, 4]}} | changes))[0]
        <= TOLERANCE
    )


def test_a_lognormal_medium(make_case):
    medium = {"kind": "gaussian", "covariance": "exponential", "lengths": [0.2, 0.2], "transform": "exp"}
    case = make_case(medium=medium | {"variance": 2}, mesh={"cells": [32, 32]}, coarse={"blocks": [4, 4]})
    assert Study(case).check(4)["errors"]["upscaling"]["l2"] <= TOLERANCE


@pytest.mark.parametrize("level", [0, 300])
def test_constants_are_exact(make_case, level):
    model = Study(make_case(source=0, dirichlet={"left": level}, mesh={"cells": [18, 18]})).build()
    np.testing.assert_allclose(model.solutions(model.draw(2)), level, rtol=1e-9, atol=0)


def test_fluxes_balance_the_source(make_case, compare):
    outputs = {
        "left": {"flux": "left"},
        "low": {"flux": "near(x, 1) and y < 0.3"},
        "all": {"flux": "boundary"},
    }
    _, coarse, fine = compare(make_case(source="6*x*x", dirichlet=ACROSS, outputs=outputs))
    np.testing.assert_allclose(coarse[:, 2], 2 - 0.5 / 48**2, rtol=1e-8)  # the midpoint rule for 6 x^2
    np.testing.assert_allclose(coarse[:, :2], fine[:, :2], atol=TOLERANCE * np.abs(fine[:, 0]).max())


def test_loads_with_their_own_dirichlet_places(root, compare):
    overrides = ["mesh.cells=[60, 60]", "coarse.blocks=[6, 6]", 'surrogate={name="direct"}']
    assert compare(Study(root / "examples" / "square_waves.toml", overrides))[0] <= TOLERANCE


def test_warns_when_round_off_forbids_the_tolerance(make_case, caplog):
    medium = {"kind": "affine", "base": "1 + 1e13*(abs(x - 0.5) < 0.3 and abs(y - 0.5) < 0.3)"}
    Study(make_case(mesh={"cells": [18, 18]}, medium=medium, upscaler={"tolerance": 1e-7})).build()
    assert "cannot meet upscaler.tolerance" in caplog.text


@pytest.mark.parametrize("tolerance", [0, -1e-3, 1, 1e-12])
def test_refuses_a_senseless_tolerance(make_case, tolerance):
    with pytest.raises(InputError, match=r"upscaler\.tolerance"):
        Study(make_case(upscaler={"tolerance": tolerance}))
