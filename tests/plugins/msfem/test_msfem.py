import logging
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI

from stomsfem_fx import InputError
from stomsfem_fx.case import CoarseSpec
from stomsfem_fx.fem import Discretisation, FineModel, as_function
from stomsfem_fx.geometry import Mesh, box_mesh, build_blocks
from stomsfem_fx.interfaces import UpscalingContext
from stomsfem_plugins.upscalers.msfem import MsFEM
from stomsfem_plugins.upscalers.msfem.problem import BlockProblem, Setting
from stomsfem_plugins.upscalers.msfem.terminals import TerminalTraces

CELLS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SIMPLICES = ("triangle", "tetrahedron")
SIDES = ("left", "right", "bottom", "top", "back", "front")
OPTIONS = [
    {},
    {"boundary": "oscillatory"},
    {"formulation": "petrov-galerkin"},
    {"oversampling": 2},
    {"oversampling": 1.5, "boundary": "oscillatory"},
    {"oversampling": 2.5, "formulation": "galerkin"},
]
every_option = pytest.mark.parametrize(
    "options", OPTIONS, ids=lambda options: "-".join(map(str, options.values()))
)


def on(place, value=0):
    return {"on": place, "value": value}


LEFT_TO_RIGHT = {"dirichlet": [on("left", 1), on("right", 0)]}


def unstructured(cell, refine=2):
    """The tables of a unit box whose coarse cells are all unlike."""
    dim = CELLS[cell]
    box = box_mesh([3, 3] if dim == 2 else [2, 2, 1 + (cell == "hexahedron")], cell=cell)
    inner = (box.points > 1e-9) & (box.points < 1 - 1e-9)
    points = box.points + inner * np.random.default_rng(0).uniform(-0.07, 0.07, inner.shape)
    mesh = as_function(Mesh(points, box.cells, cell), points[:, 0]).function_space.mesh
    return {"mesh": {"dolfinx": mesh, "refine": refine}, "coarse": {"from_mesh": True}}


def solutions(study):
    """MsFEM's solution and the fine model's."""
    return study.build().solutions([])[0], FineModel(study.fem, study.loads).solve(study.medium.base).u[0]


def space_of(study, **options):
    method = MsFEM(**options)
    inputs = MPI.COMM_SELF, study.fem, study.blocks, method.patches(study.blocks), study.loads
    return method.upscale(UpscalingContext(*inputs, lambda _: study.medium.base, str))


@pytest.mark.parametrize(
    ("cell", "options"),
    # Oversampled functions jump between distorted cubes, so there they fail as test functions.
    [(cell, options) for cell in CELLS for options in OPTIONS[: 6 if cell in SIMPLICES else 5]],
)
def test_a_linear_solution_is_exact_on_unstructured_coarse_cells(study, cell, options):
    dim = CELLS[cell]
    tensor, slope = (
        np.array([[3, 1, 0.5], [1, 2, 0.2], [0.5, 0.2, 1]])[:dim, :dim],
        np.array([1, -2, 0.5])[:dim],
    )
    inflows = np.outer(tensor @ slope, [-1, 1]).ravel()
    load = {
        "dirichlet": [on("left", "x - 2*y + z/2")],
        "neumann": [on(side, value) for side, value in zip(SIDES[1:], inflows[1:], strict=False)],
    }
    made = study(
        options, load, scale=tensor.tolist(), outputs={"flux": {"flux": "left"}}, **unstructured(cell)
    )
    model = made.build()
    np.testing.assert_allclose(model.solutions([])[0], made.mesh.points @ slope, atol=1e-8)
    assert model([]) == pytest.approx(-inflows[0])


@pytest.mark.parametrize("options", [{}, {"oversampling": 2}])
def test_a_constant_kappa_gives_coarse_bilinear_elements(study, options):
    made, coarse = study(options), study({}, mesh={"cells": [4, 4]})
    expected = FineModel(coarse.fem, coarse.loads).solve(np.ones(16)).u[0]
    np.testing.assert_allclose(
        made.build().solutions([])[0, made.blocks.coarse.fine_nodes], expected, atol=1e-14
    )


@pytest.mark.parametrize("oversampling", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_oscillatory_values_make_layers_in_series_exact(study, cell, oversampling):
    dim = CELLS[cell]
    tables = {"mesh": {"cells": [12] * dim, "cell": cell}, "coarse": {"blocks": [3, 2, 2][:dim]}}
    options = {"boundary": "oscillatory", "oversampling": oversampling}
    layers = "10**(floor(12*x) % 3)"
    made = study(options, LEFT_TO_RIGHT, layers, "1 + floor(6*x)", outputs={"q": {"flux": "right"}}, **tables)
    index = np.arange(12)
    assert made.build()([]) == pytest.approx(
        1 / np.mean(1 / (10.0 ** (index % 3) * (1 + index // 2))), rel=1e-7
    )
    np.testing.assert_allclose(*solutions(made), atol=1e-7)


@pytest.mark.parametrize("boundary", ["linear", "oscillatory"])
@pytest.mark.parametrize("cell", CELLS)
def test_the_basis_is_continuous_without_oversampling(study, cell, boundary):
    made = study({}, LEFT_TO_RIGHT, **unstructured(cell))
    space, random = space_of(made, boundary=boundary), np.random.default_rng(0)
    kappa, coarse = np.exp(2 * random.normal(size=len(made.mesh.cells))), random.random(space.size)
    lowest, highest = np.full((2, len(made.mesh.points)), [[np.inf], [-np.inf]])
    for block in map(space.block, range(len(made.blocks))):
        basis = block.problem.solve(kappa[None, block.problem.patch]).basis[0]
        np.testing.assert_allclose(basis.sum(axis=1), 1, atol=1e-9)
        np.minimum.at(lowest, block.nodes, basis @ coarse[block.columns])
        np.maximum.at(highest, block.nodes, basis @ coarse[block.columns])
    assert (highest - lowest).max() < 1e-7


@every_option
def test_holes_inner_lines_and_inflow_keep_the_fluxes_in_balance(study, options):
    line = "near(x, 0.75)"
    load = {"source": 2, "dirichlet": [on("left", "y"), on(line, 1)], "neumann": [on("top", 3)]}
    made = study(
        options,
        load,
        "2 + sin(50*x)*cos(40*y)",
        mesh={"cells": [48, 48], "active": "not (0.25 < x < 0.5 and 0.25 < y < 0.5)"},
        coarse={"blocks": [8, 8]},
        outputs={"left": {"flux": "left"}, "line": {"flux": line}, "top": {"flux": "top"}},
    )
    found = made.build()([])
    expected = FineModel(made.fem, made.loads).solve(made.medium.base).outputs[0]
    assert found.sum() == pytest.approx(2 * 15 / 16, abs=1e-10)
    np.testing.assert_allclose(found, expected, rtol=0.05)
    u, fine = solutions(made)
    assert np.linalg.norm(u - fine) < 0.02 * np.linalg.norm(fine)
    held = made.loads[0]
    np.testing.assert_allclose(u[held.dirichlet_nodes], held.dirichlet_values, atol=1e-12)


@every_option
def test_blocks_of_one_cell_give_the_fine_solution(study, options):
    made = study(options, base="1 + 9*(x > y)", mesh={"cells": [4, 4]})
    np.testing.assert_allclose(*solutions(made), atol=1e-13)


def test_a_patch_may_be_the_whole_domain(study):
    u, fine = solutions(study({"oversampling": 1e6}, LEFT_TO_RIGHT, "2 + sin(60*x)*sin(60*y)"))
    assert np.linalg.norm(u - fine) < 0.02 * np.linalg.norm(fine)


@pytest.mark.parametrize("options", [{"oversampling": 2}, {"boundary": "oscillatory"}])
def test_problems_with_one_fingerprint_are_one_problem_whatever_the_loads(study, options):
    tables = {"mesh": {"cells": [30, 30], "origin": [0.3, -7]}, "coarse": {"blocks": [5, 5]}}
    other_load = {"source": "x", "dirichlet": [on("boundary", "y")]}
    spaces = [space_of(study({}, load, **tables), **options) for load in (None, other_load)]
    kappa, systems = np.exp(np.random.default_rng(0).normal(size=(1, 900))), {}
    for problem in (space.block(index).problem for space in spaces for index in range(25)):
        matrix = problem.solve(kappa[:, : len(problem.patch)]).matrix
        np.testing.assert_allclose(matrix, systems.setdefault(problem.fingerprint(), matrix), atol=1e-11)
    assert len(systems) == 9, "the interior, four sides and four corners"


@pytest.mark.parametrize(
    ("options", "tables", "message"),
    [
        ({}, {"coarse": {"parts": 4}}, "coarse cells.*graph parts"),
        ({}, {"mesh": {"cells": [24, 24], "active": "x + y > 0.3"}}, "coarse cells.*gmsfem"),
        ({}, {"load": {"dirichlet": [on("left"), on("near(x, 1/3)")]}}, r"dirichlet\[1\].on.*whole sides"),
        ({}, {"load": {"dirichlet": [on("near(x, 0) and y < 0.6")]}}, r"dirichlet\[0\].on.*whole sides"),
        ({}, {"load": {"dirichlet": [on("near(x, 0) and abs(y - 0.125) > 0.05")]}}, "whole sides"),
        ({"oversampling": 0.5}, {}, "upscaler.oversampling"),
        ({"boundary": "periodic"}, {}, "upscaler.boundary"),
    ],
)
def test_refusals(study, options, tables, message):
    with pytest.raises(InputError, match=message):
        study(options, **tables).build()


def test_dirichlet_data_that_the_corners_miss_give_a_warning(study, caplog):
    with caplog.at_level(logging.WARNING, "stomsfem"):
        study({}, {"dirichlet": [on("left", "y*y")]}).build()
        assert "corners only" not in caplog.text
        study({}, {"dirichlet": [on("left", "sin(8*pi*y)")]}).build()
    assert "corners only" in caplog.text


def test_a_solved_problem_is_freed_without_the_garbage_collector():
    mesh = box_mesh([12, 12])
    fem, blocks = Discretisation(mesh, np.ones(144)), build_blocks(mesh, CoarseSpec(blocks=[3, 3]))
    terminals = TerminalTraces(SimpleNamespace(fem=fem, blocks=blocks))
    setting = Setting(
        fem, blocks, np.zeros(169, bool), terminals, oversampled=True, oscillatory=True, galerkin=False
    )
    problem = BlockProblem(setting, 4, blocks.oversampled(4, 2))
    problem.solve(np.ones((1, len(problem.patch))))
    alive = weakref.ref(problem)
    del problem
    assert alive() is None
