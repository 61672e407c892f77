"""Refusing an outside plugin's arrays if their shapes disagree: compiled code would read them anyway."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import RunError
from stomsfem_fx.interfaces import Approximation, Block, Fit, LocalMedium, Surrogate, Upscaler


def _shapes(block: Block) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Of the matrix and the basis, for one draw."""
    functions = len(block.columns) + len(block.particular)
    return (1, len(block.rows), len(block.columns)), (1, len(block.nodes), functions)


def require_block_shapes(
    upscaler: Upscaler, parts: Sequence[Block], members: Sequence[int], kappa: Floats
) -> None:
    """Solve the problem that these blocks share once, for a kappa on the first one's patch."""
    problem = parts[members[0]].problem
    found = tuple(map(np.shape, problem.solve(kappa[None])))
    problem.release()
    for index in members:
        if found != (wanted := _shapes(parts[index])):
            raise RunError(
                f"the upscaler {upscaler.name} gives block {index} a matrix and a basis of shapes {found}, "
                f"but the Block's rows, columns, nodes and particular need {wanted}; "
                "see stomsfem_fx.testing.check_upscaler"
            )


def require_fit_shapes(surrogate: Surrogate, fit: object, block: Block, medium: LocalMedium) -> None:
    """Evaluate the fit once, at the variables' medians."""

    def refuse(cause: str) -> RunError:
        return RunError(f"the surrogate {surrogate.name} {cause}; see stomsfem_fx.testing.check_surrogate")

    if not isinstance(fit, Fit):
        raise refuse(f"must give a Fit from fit and from restore, not {type(fit).__name__}")
    found = fit.evaluate(medium.laws.from_standard(np.zeros((1, len(medium.laws)))))
    if not isinstance(found, Approximation):
        raise refuse(f"must give an Approximation from evaluate, not {type(found).__name__}")
    matrix, basis = _shapes(block)
    wanted = matrix, basis if fit.modes is None else (1, fit.modes.shape[1], basis[2])
    if (shapes := (np.shape(found.matrix), np.shape(found.coordinates))) != wanted:
        raise refuse(f"gives one draw a matrix and coordinates of shapes {shapes}, not {wanted}")
    is_trusted = found.trusted is None or found.trusted[0]
    if is_trusted and not (np.isfinite(found.matrix).all() and np.isfinite(found.coordinates).all()):
        raise refuse("gives numbers that are not finite")
