import numpy as np
import pytest

from stomsfem_fx.fem import Discretisation, ExtensionProblem
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.interfaces import LocalMedium
from stomsfem_fx.media import Laws, Transform


class Patch:
    """The unit square or cube as one block, with polynomial boundary values and a unit source."""

    def __init__(self, cells=12, degree=2, dim=2, petrov_galerkin=False):
        mesh = box_mesh([cells] * dim)
        fem, every = Discretisation(mesh, np.ones(len(mesh.cells))), np.arange(len(mesh.cells))
        fixed = np.flatnonzero((abs(mesh.points - 0.5) > 0.4999).any(axis=1))
        powers = np.indices([degree + 1] * dim).reshape(dim, -1).T
        functions = np.prod((2 * mesh.points[:, None] - 1) ** powers[(powers < 2).any(axis=1)], axis=2)
        self.midpoints = mesh.points[mesh.cells].mean(axis=1).T
        self.problem = ExtensionProblem(
            fem,
            every,
            fixed,
            functions[fixed],
            sources=fem.assemble_mass(every).sum(axis=1)[:, None],
            test=functions if petrov_galerkin else None,
        )

    def medium(self, base, *modes, transform=None):
        """Each mode is a function of the coordinates, then a law's name and parameters."""
        cells = self.midpoints.shape[1]
        shapes = np.array([shape(*self.midpoints) * np.ones(cells) for shape, *_ in modes]).reshape(-1, cells)
        base = base(*self.midpoints) if callable(base) else base
        laws = Laws.of(law for _, *law in modes)
        return LocalMedium(laws, base * np.ones(cells), shapes, transform or Transform())

    def errors(self, fit, medium, values):
        """For each draw: the worst relative error in energy, and the mean over the columns of the basis."""
        exact, fitted = self.problem.solve(medium.kappa(values)), fit.evaluate(values)
        assert fitted.trusted.all()
        # Column 0 is the constant, which has no energy.
        ratios = np.linalg.eigvals(np.linalg.solve(exact.matrix[:, 1:, 1:], fitted.matrix[:, 1:, 1:]))
        lost = np.linalg.norm(fit.modes @ fitted.coordinates - exact.basis, axis=1)
        return abs(ratios - 1).max(axis=1), (lost / np.linalg.norm(exact.basis, axis=1)).mean(axis=1)


@pytest.fixture(scope="session")
def make_patch():
    return Patch


@pytest.fixture(scope="session")
def patch():
    return Patch()
