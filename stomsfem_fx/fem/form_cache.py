"""Compiling UFL forms without collectives, safely beside other processes and after killed ones."""

import fcntl
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from stomsfem_fx.errors import RunError
from stomsfem_fx.linalg.kernels import cache_folder


def compile_form(form: Any) -> Any:
    """A `dolfinx.fem.CompiledForm`, by way of `compile_cached`."""
    import dolfinx

    return compile_cached(lambda options: dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options))


def compile_cached(jit: Callable[[dict[str, Any]], Any]) -> Any:
    """Call ``jit(jit_options)`` with the user's cache, unless that cannot be written or run from."""
    with suppress(OSError, ImportError):
        return _compile_in(cache_folder() / "forms", jit)
    with tempfile.TemporaryDirectory() as folder:
        return _compile_in(Path(folder), jit)


def _compile_in(folder: Path, jit: Callable[[dict[str, Any]], Any]) -> Any:
    import cffi

    def build() -> Any:
        try:
            return jit({"cache_dir": folder})
        except cffi.VerificationError as error:
            raise RunError(f"FFCx could not compile a form; it needs a C compiler ({error})") from error

    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the system releases it if this process is killed
        # FFCx would wait for whoever began these, but with the lock held that process is dead.
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                _remove(folder, f"{source.stem}.*")
        try:
            return build()
        except (ImportError, FileExistsError):  # a damaged or half-deleted entry
            _remove(folder, "libffcx_*")
            return build()


def _remove(folder: Path, pattern: str) -> None:
    for file in folder.glob(pattern):
        file.unlink()
