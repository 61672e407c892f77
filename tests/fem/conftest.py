from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from stomsfem_fx.case import case_from_dict
from stomsfem_fx.fem import Discretisation, FineModel, build_loads
from stomsfem_fx.geometry import box_mesh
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

    def solve(mesh, load, outputs=None, solver="auto", **medium):
        is_table = isinstance(mesh, dict)
        case = case_from_dict(
            {
                "mesh": mesh if is_table else {"cells": [1] * mesh.dim},
                "medium": {"kind": "affine", "base": 1} | medium,
                "loads": {"default": load} if isinstance(load, dict) else dict(load),
                "outputs": outputs or {},
            }
        )
        mesh = build_mesh(case.mesh) if is_table else mesh
        built = build_medium(case.medium, mesh)
        fem = Discretisation(mesh, built.scale)
        loads = build_loads(case, fem)
        model = FineModel(fem, loads, solver)
        found = model.solve(built.base)
        named = dict(zip(case.outputs, found.outputs[0], strict=True))
        return SimpleNamespace(mesh=mesh, fem=fem, loads=loads, model=model, u=found.u, outputs=named)

    return solve
