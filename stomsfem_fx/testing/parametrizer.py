"""The contract of parametrizers."""

from contextlib import suppress

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces import Parametrization, Parametrizer
from stomsfem_fx.media import AffineMedium, Draws, Medium
from stomsfem_fx.parallel import Comm
from stomsfem_fx.testing.cases import AFFINE, GAUSSIAN, LOGNORMAL, Tables, problem_of
from stomsfem_fx.testing.contract import (
    instance_of,
    require,
    require_close,
    require_indices,
    require_shape,
    run_suite,
)

_SMALL = {"mesh": {"cells": [16, 16]}, "coarse": {"blocks": [4, 4]}}
_PROBLEMS: dict[str, Tables] = {
    "an affine medium": _SMALL | {"medium": AFFINE},
    "an exponential of affine modes": _SMALL | {"medium": LOGNORMAL},
    "a Gaussian field": _SMALL | {"medium": GAUSSIAN},
}
_DRAWS = 4000
"""Sample means and covariances are then good to some percent, since 1/sqrt(4000) is 0.016."""
_SAMPLING_NOISE = 0.12
"""The relative error allowed in those statistics: several times their noise, so that no sound method fails.
"""


def check_parametrizer(parametrizer: Parametrizer | type[Parametrizer], accuracy: float = 0.25) -> None:
    """Test a parametrizer on an affine medium, an exponential of affine modes and a Gaussian field.

    Give a method with its options, or a class for its defaults. The suite checks the shapes of what it
    returns, that results repeat and do not depend on the batch, that kappa has the medium's mean and
    covariance, that the laws of each patch cover its values, and that each local medium is close to the fine
    medium of the same draw. It raises `ContractError` at the first fault. The method may refuse some of the
    media with `InputError`, but not all.

    ``accuracy`` bounds what the local media may leave out, relative to the spread of beta.
    """
    method: Parametrizer = instance_of(parametrizer, Parametrizer)

    def parametrize(tables: Tables, comm: Comm) -> tuple[Parametrization, Medium, list[Ints]]:
        problem = problem_of(comm, tables)
        patches = [problem.blocks.oversampled(block, 1.5) for block in range(len(problem.blocks))]
        return method.parametrize(comm, problem.medium, patches), problem.medium, patches

    def some_kappa(tables: Tables, comm: Comm) -> Floats:
        found, _, patches = parametrize(tables, comm)
        draws = Draws.random(found.laws, 0, 0, 3)
        values = found.local_values(draws.values)
        local = [found.local_medium(at).kappa(values[:, found.variables(at)]) for at in range(len(patches))]
        return np.hstack([found.kappa(draws), *local])

    def check(tables: Tables) -> None:
        found, medium, patches = parametrize(tables, MPI.COMM_SELF)
        draws = Draws.random(found.laws, 0, 0, _DRAWS)
        values, kappa = found.local_values(draws.values), found.kappa(draws)
        require_shape(kappa, (_DRAWS, len(medium.base)), "kappa(draws)")
        _check_global(found, draws, values, kappa)
        beta = medium.transform.inverse(kappa)
        _check_law_of_beta(medium, beta)
        _check_patches(found, medium, patches, values, beta, accuracy)
        with suppress(NotImplementedError):
            _check_patches(found, medium, patches, found.project(kappa), beta, accuracy, "project(kappa)")
        first, again = (some_kappa(tables, MPI.COMM_SELF) for _ in range(2))
        require_close(again, first, "parametrize must give the same result each time")

    run_suite(method, _PROBLEMS, check, some_kappa)


def _check_global(found: Parametrization, draws: Draws, values: Floats, kappa: Floats) -> None:
    require_shape(values, (len(draws), np.shape(values)[-1]), "local_values(values)")
    names = list(found.names())
    require(len(names) == len(set(names)) == len(found.laws), "names() must name each variable once")
    part = draws.part(5, 8)
    require_close(found.kappa(part), kappa[5:8], "kappa of a draw must not depend on its batch")
    require_close(found.local_values(part.values), values[5:8], "local values must not depend on the batch")
    chosen = Draws(part.values)
    require_close(
        found.kappa(chosen), found.kappa(chosen), "kappa of draws without a seed must not be random"
    )


def _check_law_of_beta(medium: Medium, beta: Floats) -> None:
    if isinstance(medium, AffineMedium):
        modes = medium.modes.toarray()
        covariance = modes.T * medium.laws.variance @ modes
    else:
        scaled = medium.mesh.midpoints / np.array(GAUSSIAN["lengths"])
        covariance = np.exp(-((scaled[:, None] - scaled) ** 2).sum(axis=2)) * np.array(GAUSSIAN["variance"])
    shift = np.linalg.norm(beta.mean(axis=0) - medium.mean) / np.sqrt(covariance.trace())
    require(
        shift < _SAMPLING_NOISE, f"kappa(draws) must have the medium's mean, but is {shift:.2f} spreads off"
    )
    require_close(
        np.cov(beta.T), covariance, "kappa(draws) must have the medium's covariance", _SAMPLING_NOISE
    )


def _check_patches(
    found: Parametrization,
    medium: Medium,
    patches: list[Ints],
    values: Floats,
    beta: Floats,
    accuracy: float,
    source: str = "local_values",
) -> None:
    missed = spread = 0.0
    for index, patch in enumerate(patches):
        local, variables = found.local_medium(index), found.variables(index)
        require_indices(variables, values.shape[1], f"variables({index})")
        require(len(local.laws) == len(variables), f"patch {index} must have one law for each variable")
        require_shape(local.base, (len(patch),), f"local_medium({index}).base")
        require_shape(local.modes, (len(variables), len(patch)), f"local_medium({index}).modes")
        own = values[:, variables]
        if source == "local_values":
            # Surrogates are fitted where the laws say, so these may be wider than needed but not narrower.
            standard = abs(local.laws.to_standard(own))
            reach = np.where(
                local.laws.gaussian, np.sqrt(np.mean(standard**2, 0)), np.quantile(standard, 0.99, 0)
            )
            require((reach < 1 + _SAMPLING_NOISE).all(), f"the laws of patch {index} must cover its values")
        missed += float(((medium.transform.inverse(local.kappa(own)) - beta[:, patch]) ** 2).sum())
        spread += float(((beta[:, patch] - medium.mean[patch]) ** 2).sum())
    gap = np.sqrt(missed / spread)
    rule = f"the local media at {source} must be the fine medium of the same draw"
    require(gap <= accuracy, f"{rule} (relative difference {gap:.2f}, allowed accuracy={accuracy})")
