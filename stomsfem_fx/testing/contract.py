"""What the four suites share: their assertions, and the loop over test problems."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from stomsfem_fx.arrays import Arrays
from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.interfaces.method import Method
from stomsfem_fx.io.stores.array_file import read_arrays, write_arrays
from stomsfem_fx.parallel import Comm, together

ROUND_OFF = 1e-9
"""Relative differences below this pass as equal. It leaves seven digits for a solver's conditioning."""


class ContractError(RunError, AssertionError):
    """A method breaks a rule of its interface. The message names the method, the problem and the rule."""


def require(holds: object, rule: str) -> None:
    """Raise `ContractError` with the text of the rule unless it holds."""
    if not holds:
        raise ContractError(rule)


def require_shape(array: object, shape: tuple[int, ...], what: str) -> None:
    """Require a NumPy array of this shape with finite entries. ``what`` names it in the message."""
    found = array.shape if isinstance(array, np.ndarray) else type(array).__name__
    require(found == shape, f"{what} must be an array of shape {shape}, not {found}")
    require(np.isfinite(np.asarray(array)).all(), f"{what} must be finite")


def require_indices(array: Any, size: int, what: str, ascending: bool = False) -> None:
    """Require a vector of distinct integers from 0 to ``size`` - 1, sorted if ``ascending``."""
    is_vector = isinstance(array, np.ndarray) and array.ndim == 1 and array.dtype.kind in "iu"
    require(is_vector, f"{what} must be a vector of integers")
    require(((array >= 0) & (array < size)).all(), f"{what} must lie between 0 and {size - 1}")
    require(len(np.unique(array)) == len(array), f"{what} must hold no index twice")
    require(not ascending or (array[1:] > array[:-1]).all(), f"{what} must be sorted")


def require_close(found: Any, expected: Any, rule: str, tolerance: float = ROUND_OFF) -> None:
    """Require equal shapes, and a difference of at most ``tolerance`` times the norm of ``expected``."""
    require(np.shape(found) == np.shape(expected), f"{rule} (shapes {np.shape(found)}, {np.shape(expected)})")
    gap = np.linalg.norm(np.subtract(found, expected)) / max(float(np.linalg.norm(expected)), 1e-300)
    require(gap <= tolerance, f"{rule} (relative difference {gap:.1e}, allowed {tolerance:.1e})")


def through_a_file(arrays: Arrays) -> Arrays:
    """Write the arrays to a file and read them back, as storing a model does."""
    numeric = all(isinstance(array, np.ndarray) and array.dtype.kind in "biufc" for array in arrays.values())
    require(numeric, "arrays() must give numeric NumPy arrays")
    with TemporaryDirectory() as folder:
        write_arrays(Path(folder, "arrays.h5"), arrays)
        return read_arrays(Path(folder, "arrays.h5"))[0]


def instance_of[M: Method](method: M | type[M], kind: type[Any]) -> M:
    """The method itself, or a class with its default options."""
    cls = method if isinstance(method, type) else type(method)
    require(issubclass(cls, kind), f"{cls.__name__} must subclass {kind.__name__}")
    require(isinstance(getattr(cls, "name", None), str), f'{cls.__name__} needs a name, as in name = "mine"')
    missing = ", ".join(sorted(getattr(cls, "__abstractmethods__", ())))
    require(not inspect.isabstract(cls), f"{cls.__name__} lacks {missing}")
    return method() if isinstance(method, type) else method


def run_suite[P](
    method: Method, problems: Mapping[str, P], check: Callable[[P], None], result: Callable[[P, Comm], Any]
) -> None:
    """Check each problem on every rank alone; then ``result`` must not change when the ranks share the work.

    A method may refuse a problem with `InputError`, but not all of them.
    """
    world, refusals = MPI.COMM_WORLD, []

    def labelled(name: str, work: Callable[[], None]) -> None:
        try:
            work()
        except ContractError as error:
            raise ContractError(f"{method.name}, on {name}: {error}") from error

    for name, problem in problems.items():
        with threadpool_limits(1):
            try:
                with together(world):
                    labelled(name, partial(check, problem))
            except InputError as error:
                refusals.append(f"{name} ({error})")
                continue
            if world.size > 1:
                shared = result(problem, world)
                with together(world):
                    rule = f"the result on {world.size} ranks must be that on one"
                    labelled(name, partial(require_close, shared, result(problem, MPI.COMM_SELF), rule))
    require(len(refusals) < len(problems), f"{method.name} refused every problem: {'; '.join(refusals)}")
