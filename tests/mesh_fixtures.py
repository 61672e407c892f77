from pathlib import Path

import numpy as np
import pytest

from stomsfem_fx.geometry import Mesh, box_mesh, find_place

COUNTS = {"triangle": (4, 3), "quadrilateral": (4, 3), "tetrahedron": (2, 3, 2), "hexahedron": (2, 3, 2)}


@pytest.fixture(params=list(COUNTS))
def cell(request):
    return request.param


@pytest.fixture
def box(cell):
    return box_mesh(COUNTS[cell], cell=cell)


@pytest.fixture
def bent(box):
    """The unit box with moved nodes. The cells with x < 0.5 are "half", and the side x = 0 is "inlet"."""
    shift = np.random.default_rng(1).uniform(-0.06, 0.06, box.points.shape)
    shift[(box.points == 0) | (box.points == 1) | (box.points == 0.5)] = 0
    cells = {"half": np.flatnonzero(box.midpoints[:, 0] < 0.5)}
    return Mesh(
        box.points + shift, box.cells, box.cell_type, cells, {"inlet": find_place(box, "left").facets}
    )


@pytest.fixture(scope="session")
def data():
    return Path(__file__).parent / "io/meshes/data"


@pytest.fixture(scope="session")
def facet_measure():
    """The total length or area of flat facets in Basix's order."""

    def measure(mesh, facets):
        p = mesh.points[facets]
        if mesh.dim == 2:
            return np.linalg.norm(p[:, 1] - p[:, 0], axis=1).sum()
        return np.linalg.norm(np.cross(p[:, -1] - p[:, 0], p[:, 2] - p[:, 1]), axis=1).sum() / 2

    return measure
