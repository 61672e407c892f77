"""Stochastic multiscale finite elements on FEniCSx."""

from importlib.metadata import version as _version

# DOLFINx and petsc4py find the MPI library only after mpi4py has loaded it.
from mpi4py import MPI as _MPI  # noqa: F401

from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.interfaces.registry import register
from stomsfem_fx.io.results.result import Result
from stomsfem_fx.model import Model
from stomsfem_fx.study import Study

__version__ = _version("stomsfem-fx")
"""The installed version."""
__all__ = ["InputError", "Model", "Result", "RunError", "Study", "__version__", "register"]
