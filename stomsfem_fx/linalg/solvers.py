"""A case's choices of solver, and the reports on its PETSc options."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, kronsum

from stomsfem_fx.errors import InputError
from stomsfem_fx.linalg.choice import TABLE, SolverChoice, flat_options
from stomsfem_fx.linalg.petsc import TOLERANCE, PetscRefused, PetscSolver
from stomsfem_fx.linalg.protocol import SolveFailed
from stomsfem_fx.parallel import Comm
from stomsfem_fx.parallel.reporting import log

# The trial's Laplacian has this many nodes a side: enough for multigrid to make, and set up, several levels.
_TRIAL_SIDE = 32


class Solvers:
    """The table ``solvers`` of a case, as one `SolverChoice` for each kind of linear system.

    Options cannot change a result beyond round-off, because every solve that uses them is verified.
    They are therefore no part of the key of a stored model or a checkpoint.
    """

    def __init__(
        self, cell: str = "auto", coarse: str = "auto", petsc_options: Mapping[str, Any] = {}
    ) -> None:
        self._table = flat_options(petsc_options)
        self._reported: set[str] = set()
        self.cell = SolverChoice("cell", cell, self._table)
        """For problems on a patch. Pass it to `ElementSystem` or `BatchedSolver` as ``solver``."""
        self.coarse = SolverChoice("coarse", coarse, self._table)
        """For the system that couples the blocks."""
        self.fine = SolverChoice("fine", "auto", self._table)
        """For the whole fine system. It carries only options; ``fine.solver`` picks the method."""

    def try_options(self) -> None:
        """Try the options on a small Laplacian, so that mistakes show before any long work.

        An option that PETSc rejects raises `InputError`. One that it does not read gets a warning.
        """
        read: set[str] = set()
        for choice in (self.cell, self.coarse, self.fine):
            table = {key: self._table[key] for key in choice.keys.values()}
            for method in ("direct", "multigrid") if choice is self.fine else ("pivoted",):
                refusal, used = _trial(choice.role, method, table)
                if refusal:
                    raise InputError(f"PETSc says: {refusal}", _culprit(choice.role, method, table, refusal))
                read |= used
            if choice is not self.fine and choice.method != "petsc":
                own = {key for name, key in choice.keys.items() if name != key}
                cause = f'solvers.{choice.role} is "{choice.method}", so the lanes solve these systems'
                self._report(own, f'{cause}. Set it to "petsc"')
        cause = "PETSc read no such option in a trial solve. Check the spelling, and the type of solver"
        self._report(set(self._table) - read, cause)

    def report_unused(self, comm: Comm) -> None:
        """Collective. Warn of the options that PETSc has not read on any rank so far."""
        if self._table:
            used = comm.allgather(self.cell.used | self.coarse.used | self.fine.used)
            self._report(set(self._table).difference(*used), "no solve by PETSc in this run read it")

    def _report(self, keys: set[str], cause: str) -> None:
        if fresh := sorted(keys - self._reported):
            log.warning("Unused in %s: %s; %s.", TABLE, ", ".join(fresh), cause)
            self._reported |= keys


def _trial(role: str, method: str, table: Mapping[str, str]) -> tuple[str, set[str]]:
    """PETSc's error message, if any, and the keys that it read."""
    if not table:
        return "", set()
    line = diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(_TRIAL_SIDE, _TRIAL_SIDE))
    choice = SolverChoice(role, "petsc", table)
    choice.warn_once = lambda message: None  # type: ignore[method-assign]
    solver = PetscSolver(csr_array(kronsum(line, line, format="csr")), method, choice)
    try:
        solver.update()
        solver.solve(np.ones((1, _TRIAL_SIDE**2)), TOLERANCE)
    except SolveFailed as failure:  # convergence here says nothing about the case's own systems
        return str(failure) if isinstance(failure, PetscRefused) else "", choice.used
    finally:
        solver.close()
    return "", choice.used


def _culprit(role: str, method: str, table: Mapping[str, str], refusal: str) -> str:
    """The option without which PETSc's message changes. Those whose values it quotes are tried first."""
    for key in sorted(table, key=lambda key: table[key] not in refusal.split()):
        if _trial(role, method, {other: table[other] for other in table if other != key})[0] != refusal:
            return f"{TABLE}.{key}"
    return TABLE
