"""Compiling C kernels on first use, and calling them with NumPy arrays."""

import fcntl
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from stomsfem_fx.arrays import digest
from stomsfem_fx.errors import RunError

SOURCES = Path(__file__).parent / "c"

_FLAGS = ("-O3", "-std=gnu11", "-shared", "-fPIC", "-ffp-contract=fast", "-fno-math-errno", "-Wno-psabi")
# Compilers differ in how they are asked for this processor; the first that is accepted is used.
_TARGETS = (("-march=native",), ("-mcpu=native",), ())
_CPU_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part", "cpu")


class Kernel:
    """A compiled library, whose C functions are its attributes. `load_kernel` makes one.

    Pointer arguments take C-contiguous arrays of the declared type, or None.
    """

    def __init__(self, library: Path, declarations: str) -> None:
        from cffi import FFI

        self._ffi = FFI()
        self._ffi.cdef(("" if "lanes;" in declarations else "typedef double lanes;") + declarations)
        self._library = self._ffi.dlopen(str(library))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_"):
            raise AttributeError(name)
        function = getattr(self._library, name)
        converters = [self._converter(ctype) for ctype in self._ffi.typeof(function).args]

        def call(*arguments: Any) -> Any:
            return function(*[convert(value) for convert, value in zip(converters, arguments, strict=True)])

        setattr(self, name, call)
        return call

    def struct(self, name: str, /, **fields: Any) -> Any:
        """A pointer to a new struct of a declared type. The caller keeps the arrays in it alive."""
        types = dict(self._ffi.typeof(name).fields)
        values = {field: self._converter(types[field].type)(value) for field, value in fields.items()}
        return self._ffi.new(f"{name} *", values)

    def _converter(self, ctype: Any) -> Callable[[Any], Any]:
        if ctype.kind != "pointer":
            return lambda value: value
        ffi, item = self._ffi, ctype.item
        size = ffi.sizeof(item) if item.kind == "primitive" else None
        kinds = "f" if item.cname in ("double", "float") else "iub"

        def convert(value: Any) -> Any:
            if not isinstance(value, np.ndarray):
                return ffi.NULL if value is None else value
            if size and (value.itemsize != size or value.dtype.kind not in kinds):
                raise TypeError(f"an array of {value.dtype} was passed as {ctype.cname}")
            if not value.flags.c_contiguous:
                raise TypeError(f"an array passed as {ctype.cname} is not C-contiguous")
            return ffi.from_buffer(ctype if size else "char[]", value)

        return convert


def load_kernel(source: Path, declarations: str, flags: Sequence[str] = ()) -> Kernel:
    """Compile a C file for this processor, unless the cache holds it, and load it.

    ``declarations`` are the C prototypes to expose, and ``flags`` further compiler options.
    The source can include ``lanes.h`` and headers beside it. No communication takes place.
    """
    return _load(source, declarations, tuple(flags))


@cache
def _load(source: Path, declarations: str, flags: tuple[str, ...]) -> Kernel:
    source = Path(source)
    options = [*flags, *shlex.split(os.environ.get("STOMSFEM_CFLAGS", ""))]
    texts = [source, *sorted(source.parent.glob("*.h")), *sorted(SOURCES.glob("*.h"))]
    key = digest(_processor(), os.environ.get("CC"), _FLAGS, options, *(path.read_bytes() for path in texts))
    name = f"{source.stem}-{key}.so"
    # A cache that is read-only, full, damaged or mounted without execution must not stop a run.
    with suppress(OSError, RunError):
        return Kernel(_cached(cache_folder() / name, source, options), declarations)
    with tempfile.TemporaryDirectory(prefix="stomsfem-") as folder:
        _compile(source, options, Path(folder) / name)
        return Kernel(Path(folder) / name, declarations)


def cache_folder() -> Path:
    """Where compiled kernels and forms are kept: STOMSFEM_CACHE, or else the user's cache folder."""
    if chosen := os.environ.get("STOMSFEM_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")).absolute() / "stomsfem-fx"


def _cached(library: Path, source: Path, options: list[str]) -> Path:
    if _intact(library):
        return library
    library.parent.mkdir(parents=True, exist_ok=True)
    with open(library.with_suffix(".lock"), "w") as lock:
        # The lock only saves work, and dies with its process; the rename is what keeps readers safe.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not _intact(library):
            with tempfile.TemporaryDirectory(dir=library.parent) as folder:
                built = Path(folder) / library.name
                _compile(source, options, built)
                code = built.read_bytes()
                built.write_bytes(code + digest(code).encode())
                built.replace(library)
    return library


def _intact(library: Path) -> bool:
    """Loading a truncated library kills the process, so each ends with its own hash."""
    content = library.read_bytes() if library.is_file() else b""
    length = len(digest())
    return digest(content[:-length]).encode() == content[-length:]


def _compile(source: Path, options: list[str], library: Path) -> None:
    found = next(filter(shutil.which, ("gcc", "cc", "clang")), "cc")
    compiler = shlex.split(os.environ.get("CC") or found)
    for target in _TARGETS:
        if not target:
            options = [option for option in options if not option.startswith("-m")]
        command = [
            *compiler,
            *_FLAGS,
            *target,
            *options,
            f"-I{SOURCES}",
            str(source),
            "-o",
            str(library),
            "-lm",
        ]
        try:
            result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise RunError(
                f"no C compiler ({compiler[0]}: {error.strerror}); install gcc or set CC"
            ) from None
        if result.returncode == 0:
            return
    raise RunError(f"could not compile {source}:\n{result.stderr.strip()[-2000:]}")


@cache
def _processor() -> str:
    """Nodes of a cluster may share a cache but not an instruction set."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        first = lines.read(16384).split("\n\n")[0].splitlines()
        return platform.machine() + "".join(row for row in first if row.split(":")[0].strip() in _CPU_FIELDS)
    return platform.machine() + platform.processor() + platform.node()
