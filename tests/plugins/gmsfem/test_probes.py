"""Probes that are mixes of others are not solved for."""

from types import SimpleNamespace

import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.fem import FineSolver
from stomsfem_plugins.upscalers.gmsfem.probes import Probes


@pytest.mark.parametrize(
    ("source", "dirichlet", "solves"),
    [
        (0, {"left": 1, "right": 0}, 8),
        (1e-9, {"left": 1e7 + 1, "right": 1e7}, 8),
        (3, {"boundary": "x + 2*z"}, 8),
        (1, {"boundary": "x*y"}, 9),
        ("x > 0.5", {"left": 1, "right": 0}, 9),
    ],
)
def test_mixed_solutions_equal_those_solved_for(make_case, source, dirichlet, solves):
    study = Study(make_case(source, dirichlet, mesh={"cells": [6, 5, 4]}, coarse={"blocks": [2, 2, 2]}))
    (load,) = study.loads
    context = SimpleNamespace(
        fem=study.fem, blocks=study.blocks, loads=[load], dirichlet_nodes=load.dirichlet_nodes
    )
    given = load.rhs.vector(study.fem)[None], load.dirichlet_values[None]
    probes = Probes(context, *given, load.dirichlet_places, np.array([1]))
    values = probes.values - probes.values[:, :1]
    solved, mixes = probes.independent(values)
    assert len(solved) == solves
    kappa = np.random.default_rng(0).lognormal(size=120)
    u = FineSolver(study.fem, load.dirichlet_nodes).solve(kappa, probes.rhs(3), values)
    misfit = mixes[:, :-1] @ u[solved] + mixes[:, -1:] - u
    assert (abs(misfit).max(axis=1) <= 1e-12 * abs(u).max(axis=1)).all()
