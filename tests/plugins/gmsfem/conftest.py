import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.fem import FineModel
from stomsfem_fx.media import Draws


@pytest.fixture(scope="session")
def make_case():
    """A small random case with exact local solves, so that all of its error is the upscaler's."""

    def make(source=1, dirichlet=None, neumann=(), **tables):
        places = [{"on": on, "value": value} for on, value in (dirichlet or {"boundary": 0}).items()]
        modes = {
            "channels": {"shape": "sin(20*y + 2*sin(7*x)) > 0.8 and 0.1 < x < 0.9", "uniform": [1e3, 2e3]},
            "halves": {"shape": 1, "per": "x + 0.3*y > 0.6", "uniform": [0, 2]},
        }
        return {
            "mesh": {"cells": [48, 48]},
            "coarse": {"blocks": [6, 6]},
            "medium": {"kind": "affine", "base": 1, "modes": modes},
            "surrogate": {"name": "direct"},
            "loads": {"only": {"source": source, "dirichlet": places, "neumann": list(neumann)}},
            "outputs": {"total": {"integral": 1}},
        } | tables

    return make


@pytest.fixture(scope="session")
def compare():
    """The worst load's relative L2 error on fresh draws, then the coarse and the fine outputs."""

    def measure(case, out=None, draws=4):
        study = case if isinstance(case, Study) else Study(case)
        model = study.build(out)
        values = model.draw(draws, seed=7)
        fine = FineModel(study.fem, study.loads)
        truth = [fine.solve(kappa) for kappa in study.parametrization.kappa(Draws(values))]
        fine.close()
        mass = study.fem.assemble_mass(np.arange(len(study.mesh.cells)))

        def squares(u):
            return np.array([[field @ mass @ field for field in draw] for draw in u])

        u = np.array([solution.u for solution in truth])
        error = np.sqrt(np.mean(squares(model.solutions(values) - u) / squares(u), axis=0)).max()
        return error, model(values), np.array([solution.outputs.ravel() for solution in truth])

    return measure


@pytest.fixture(scope="session")
def upscale():
    """The coarse space of a case, and the fingerprint of each block's local problem."""
    from mpi4py import MPI

    from stomsfem_fx.interfaces import UpscalingContext
    from stomsfem_plugins.upscalers.gmsfem import GMsFEM

    def run(case, stored=None, may_solve=True):
        study = Study(case)
        method, parametrization = GMsFEM(**case.get("upscaler", {})), study.parametrization

        def draw_kappa(index):
            assert may_solve, "the stored space should have served without training"
            return parametrization.kappa(Draws.random(parametrization.laws, 5, index, 1))[0]

        def medium(block):
            return parametrization.local_medium(block).fingerprint()

        inputs = MPI.COMM_SELF, study.fem, study.blocks, method.patches(study.blocks), study.loads
        space = method.upscale(UpscalingContext(*inputs, draw_kappa, medium, stored))
        return space, np.array([space.block(b).problem.fingerprint() for b in range(len(study.blocks))])

    return run
