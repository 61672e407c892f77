"""The user's choice of solver for one kind of linear system, with the options meant for PETSc."""

import re
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any
from weakref import ref

from stomsfem_fx.errors import InputError
from stomsfem_fx.parallel.reporting import log

ROLES = "cell", "coarse", "fine"
TABLE = "solvers.petsc_options"

# Each MUMPS factor holds an MPI communicator, and MPICH has only about 2,000 to give.
_MOST_OPEN_SOLVERS = 256


class SolverChoice:
    """How the systems of one ``role`` (``cell``, ``coarse`` or ``fine``) are solved.

    ``method`` is ``lanes``, ``petsc``, or ``auto``, which gives PETSc only what the lanes cannot take.
    ``table`` holds PETSc options as `flat_options` gives them. Those with this role's prefix apply, and
    so do those with no role's prefix. A case's three choices are in ``fem.solvers``.
    """

    def __init__(self, role: str = "cell", method: str = "auto", table: Mapping[str, str] = {}) -> None:
        if method not in ("auto", "lanes", "petsc"):
            raise InputError(f"must be auto, lanes or petsc, not {method!r}", f"solvers.{role}")
        self.role = role
        """The kind of system, which is also the prefix of its options."""
        self.method = method
        """``auto``, ``lanes`` or ``petsc``."""
        own = {key.removeprefix(f"{role}_"): key for key in table if key.startswith(f"{role}_")}
        self.keys = {key: key for key in table if key.partition("_")[0] not in ROLES} | own
        """For the PETSc name of each option that applies, its key in the table."""
        self.options = {name: table[key] for name, key in self.keys.items()}
        """The options that apply, under their PETSc names."""
        self.has_own_options = bool(own)
        """Whether any option has this role's prefix."""
        self.used: set[str] = set()
        """The keys of the options that PETSc has read so far on this rank."""
        self._warned: set[str] = set()
        self._open: deque[ref[Any]] = deque()

    def warn_once(self, message: str) -> None:
        """Log a warning that thousands of solves would otherwise repeat."""
        if message not in self._warned:
            self._warned.add(message)
            log.warning("%s", message)

    def keep_open(self, solver: Any) -> None:
        """Note that a solver now holds a factor. If too many do, the oldest is told to ``close``."""
        self._open.append(ref(solver))
        if len(self._open) > _MOST_OPEN_SOLVERS and (oldest := self._open.popleft()()) is not None:
            oldest.close()


def flat_options(table: Mapping[str, Any]) -> dict[str, str]:
    """A case's PETSc options as PETSc spells them: lower-case names without dashes, and text values.

    Nested tables join their keys with underscores, and lists their items with commas. ``true`` is a flag,
    which has no value. Of two spellings of one option the later holds.
    """
    options: dict[str, str] = {}
    for written, value in _leaves(table, ""):
        name = written.lower().removeprefix("stomsfem_")
        key = f"{TABLE}.{name[:60]}"
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,199}", name):
            raise InputError("is not the name of a PETSc option, such as cell_ksp_type", key)
        items = (
            value if isinstance(value, list | tuple) else ["" if value is None or value is True else value]
        )
        text = ",".join("false" if item is False else str(item) for item in items)
        if not re.fullmatch(r"[!-~]{0,200}", text) or any(isinstance(item, Mapping | list) for item in items):
            raise InputError("should be one word or number, true, false or a list of numbers", key)
        # Case files are passed around, so they must not be able to run code or to write anywhere.
        if "python" in f"{name} {text.lower()}":
            raise InputError("a case cannot load Python code; give this option in PETSC_OPTIONS", key)
        if re.search(r"(^|_)(view|monitor|converged_reason|converged_rate)", name):
            if text == "false":  # PETSc would take it for the name of a viewer
                options.pop(name, None)
                continue
            if text:
                raise InputError("should be true or false; name a viewer or a file in PETSC_OPTIONS", key)
        options[name] = text
    return options


def _leaves(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        name = prefix + str(key).strip().lstrip("-")
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{name.rstrip('_')}_")
        else:
            yield name, value
