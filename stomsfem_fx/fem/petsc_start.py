"""Making it safe to import DOLFINx and PETSc late, on whichever rank first needs them."""

import os

from mpi4py import MPI


def prepare_petsc() -> None:
    """Keep PETSc from taking over signals, and start it now if there are several ranks. Collective."""
    # As it starts, PETSc would replace Python's handler of SIGTERM by one that aborts without a checkpoint.
    options = os.environ.get("PETSC_OPTIONS", "")
    if "-no_signal_handler" not in options:
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler".strip()
    if MPI.COMM_WORLD.size > 1:
        # PETSc starts collectively at its first import, which would hang if one rank alone came to need it.
        import petsc4py.PETSc  # noqa: F401
