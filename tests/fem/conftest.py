from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import Delaunay

from stomsfem_fx.case import case_from_dict
from stomsfem_fx.fem import Discretisation, FineModel, FineSolution, build_loads
from stomsfem_fx.fem.lane_model import LaneModel
from stomsfem_fx.geometry import Mesh, box_mesh
from stomsfem_fx.io.meshes import build_mesh
from stomsfem_fx.media import build_medium


@pytest.fixture(params=["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def cell(request):
    return request.param


@pytest.fixture
def dim(cell):
    return 2 if cell in ("triangle", "quadrilateral") else 3


@pytest.fixture
def distorted(cell, dim):
    """The unit box with its inner nodes moved, so that no two cells are alike."""
    mesh = box_mesh([4, 5, 3][:dim], cell=cell)
    shifts = np.random.default_rng(0).uniform(-0.04, 0.04, mesh.points.shape)
    inner = ((mesh.points > 1e-9) & (mesh.points < 1 - 1e-9)).all(axis=1)
    return replace(mesh, points=mesh.points + shifts * inner[:, None], grid=None)


@pytest.fixture(scope="session")
def fine():
    """Solve a deterministic case on the fine model. ``mesh`` is a table or a `Mesh`."""

    def solve(mesh, load, outputs=None, solver="auto", equation=None, variables=None, **medium):
        is_table = isinstance(mesh, dict)
        case = case_from_dict(
            {
                "mesh": mesh if is_table else {"cells": [1] * mesh.dim},
                "medium": {"kind": "affine", "base": 1} | medium,
                "loads": {"default": load} if isinstance(load, dict) else dict(load),
                "outputs": outputs or {},
                "equation": equation or {},
                "variables": variables or {},
            }
        )
        mesh = build_mesh(case.mesh) if is_table else mesh
        built = build_medium(case.medium, mesh)
        fem = Discretisation(mesh, built.scale)
        loads = build_loads(case, fem)
        model = FineModel(fem, loads, solver)
        found = model.solve(built.base)
        if solver == "lanes":  # as a run does it
            batch = LaneModel(fem, loads).solve(built.base[None], True, np.zeros((1, 0)))
            found = FineSolution(batch.u[0], batch.outputs[0])
        named = dict(zip(case.outputs, found.outputs[0], strict=True))
        parts = {"mesh": mesh, "fem": fem, "loads": loads, "model": model, "kappa": built.base}
        return SimpleNamespace(**parts, u=found.u, outputs=named, table=found.outputs)

    return solve


@pytest.fixture(scope="session")
def unstructured():
    """Delaunay triangles on the unit square, whose opposite sides have the same uneven nodes.

    The lines x = 0.5 and y = 0.5 are made of facets.
    """

    def make(count):
        random, steps = np.random.default_rng(count), np.linspace(0, 1, count + 1)
        steps += 0.03 * np.sin(2 * np.pi * steps).round(12)
        points = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        is_loose = ~np.isin(points, [0, 0.5, 1]).any(axis=1, keepdims=True)
        points += is_loose * random.uniform(-0.25, 0.25, points.shape) / count
        return Mesh(points, Delaunay(points).simplices.astype(np.int32), "triangle")

    return make
