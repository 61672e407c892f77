"""The contract of surrogates."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.fem import LocalProblem
from stomsfem_fx.interfaces import Fit, Level, LocalMedium, Surrogate
from stomsfem_fx.interfaces.selection import tolerance_of
from stomsfem_fx.media import Draws
from stomsfem_fx.offline.assemble import direct_level, fitted_level
from stomsfem_fx.offline.fit import fit_blocks
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.treated import may_assume_scaling
from stomsfem_fx.offline.upscale import Upscaled
from stomsfem_fx.parallel import Comm
from stomsfem_fx.problem import Problem
from stomsfem_fx.testing.cases import LOGNORMAL, ONE_LOAD, WITH_TERM, Tables, problem_of, spaces_of
from stomsfem_fx.testing.contract import (
    instance_of,
    require,
    require_close,
    require_shape,
    run_suite,
    through_a_file,
)

_SMALL = {"mesh": {"cells": [12, 12]}, "coarse": {"blocks": [3, 3]}, **ONE_LOAD}
_PROBLEMS: dict[str, Tables] = {
    "Galerkin MsFEM": _SMALL | {"upscaler": {"name": "msfem"}},
    "oversampled MsFEM": _SMALL | {"upscaler": {"name": "msfem", "oversampling": 2}, "medium": LOGNORMAL},
    "GMsFEM with a source": _SMALL | {"upscaler": {"name": "gmsfem", "tolerance": 1e-2}},
}
_WITHOUT_SCALING: dict[str, Tables] = {
    "MsFEM with Robin conditions": {**_PROBLEMS["Galerkin MsFEM"], **WITH_TERM["robin"], "medium": LOGNORMAL}
}
_DRAWS = 20
"""Not a whole number of tiles, so that a part-filled one is tried too."""
_SLACK = 10
"""A tolerance bounds a root mean square in its own norm, and the suite takes the largest error in another."""


def check_surrogate(surrogate: Surrogate | type[Surrogate], accuracy: float | None = None) -> None:
    """Shapes, errors on fresh draws and outside the laws' ranges, storing, and the whole model.

    ``accuracy`` bounds relative errors; by default it is ten times the ``tolerance`` option, or 1e-3.
    Unless the method `Surrogate.assumes_scaling`, it is also tried on a problem with Robin conditions.
    """
    method: Surrogate = instance_of(surrogate, Surrogate)
    allowed = accuracy or _SLACK * (tolerance_of(method) or 1e-4)

    def level_of(problem: Problem, media: LocalMedia, spaces: Sequence[Upscaled]) -> Level:
        return fitted_level(
            problem, media, spaces, fit_blocks(problem, media, spaces, method, Records(problem.comm))
        )

    def outputs(tables: Tables, comm: Comm) -> Floats:
        problem = problem_of(comm, tables)
        media, spaces = spaces_of(problem, problem.methods.upscaler)
        return (
            level_of(problem, media, spaces)
            .evaluate(Draws.random(media.parametrization.laws, 1, 0, 2))
            .outputs
        )

    def check(tables: Tables) -> None:
        problem = problem_of(MPI.COMM_SELF, tables)
        media, spaces = spaces_of(problem, problem.methods.upscaler)
        by_kind = {
            (family.variables.shape[1], family.problem.scales_with_kappa): family
            for family in spaces[0].families
        }
        for family in by_kind.values():
            medium = media.parametrization.local_medium(family.members[0])
            require(method.expected_solves(len(medium.laws)) >= 0, "expected_solves must not be negative")
            _check_fit(method, family.problem, medium, allowed)
        draws = Draws.random(media.parametrization.laws, 1, 0, _DRAWS)
        _check_model([level_of(problem, media, spaces), direct_level(problem, media, spaces)], draws, allowed)

    run_suite(method, _PROBLEMS | ({} if may_assume_scaling(method) else _WITHOUT_SCALING), check, outputs)


def _check_fit(method: Surrogate, problem: LocalProblem, medium: LocalMedium, allowed: float) -> None:
    fit, values = method.fit(problem, medium), medium.laws.draw(1, 0, _DRAWS)
    exact = problem.solve(medium.kappa(values))
    matrix, basis, trusted = _evaluate(fit, values, exact.matrix.shape, exact.basis.shape)
    rule = f"on a block with {len(medium.laws)} variables must be within `accuracy` of the direct solve's"
    require_close(matrix[trusted], exact.matrix[trusted], f"the matrix {rule}", allowed)
    require_close(basis[trusted], exact.basis[trusted], f"the basis {rule}", allowed)
    honest = _SLACK * fit.error + 1e-8
    require_close(matrix[trusted], exact.matrix[trusted], "Fit.error must not understate the error", honest)

    def require_same(other: Fit, rows: slice, rule: str) -> None:
        found = _evaluate(other, values[rows], exact.matrix[rows].shape, exact.basis[rows].shape)
        require(np.array_equal(found[2], trusted[rows]), f"{rule}, in what it trusts too")
        require_close(found[0][found[2]], matrix[rows][found[2]], rule)
        require_close(found[1][found[2]], basis[rows][found[2]], rule)

    require_same(fit, slice(3, 4), "a draw's local system must not depend on its batch")
    require_same(method.fit(problem, medium), slice(None), "fit must give the same result each time")
    restored = method.restore(problem, medium, through_a_file(fit.arrays()))
    require_same(restored, slice(None), "restore must give the fit that was stored")

    far = medium.laws.from_standard(np.where(medium.laws.gaussian, 12.0, 5.0)[None])
    exact = problem.solve(medium.kappa(far))
    matrix, _, trusted = _evaluate(fit, far, exact.matrix.shape, exact.basis.shape)
    rule = "far outside the laws' ranges, a draw must be accurate or not be trusted"
    require_close(matrix[trusted], exact.matrix[trusted], rule, _SLACK * allowed)


def _evaluate(
    fit: Fit, values: Floats, matrix_shape: tuple[int, ...], basis_shape: tuple[int, ...]
) -> tuple[Floats, Floats, Bools]:
    matrix, coordinates, trusted = fit.evaluate(values)
    trusted = np.ones(len(values), bool) if trusted is None else np.asarray(trusted, bool)
    require_shape(trusted, (len(values),), "trusted")
    require(
        len(matrix) == len(coordinates) == len(values), "evaluate must give one local system for each draw"
    )
    draws, nodes, functions = int(trusted.sum()), *basis_shape[1:]
    modes = np.eye(nodes) if fit.modes is None else fit.modes
    require_shape(modes, (nodes, modes.shape[-1]), "Fit.modes")
    require_shape(matrix[trusted], (draws, *matrix_shape[1:]), "the matrix")
    require_shape(coordinates[trusted], (draws, modes.shape[1], functions), "the coordinates")
    return matrix.copy(), modes @ coordinates, trusted.copy()


def _check_model(levels: Sequence[Level], draws: Draws, allowed: float) -> None:
    """This takes the path that runs do, through a fit's polynomial or lane form if it has one."""
    results = []
    for level in levels:
        found = level.evaluate(draws, fields=True)
        assert found.coordinates is not None
        results.append((found.outputs, level.fields.expand(found.coordinates)))
    for name, fitted, direct in zip(("outputs", "fields"), *results, strict=True):
        require_close(fitted, direct, f"the model's {name} must be within `accuracy` of direct ones", allowed)
