"""The compiled online kernels, and the packing of their tables."""

import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from stomsfem_fx.linalg import load_kernel
from stomsfem_fx.linalg.analysis import numeric_kernel
from stomsfem_fx.linalg.lanes import register_width
from stomsfem_fx.linalg.ordering import symbolic_kernel
from stomsfem_fx.parallel import Comm, together


@cache
def kernels(file: str = "kernels.c") -> Any:
    source = Path(__file__).with_name(file)
    signatures = re.findall(r"^((?:void|int) \w+\([^)]*\)) \{", source.read_text(), flags=re.MULTILINE)
    return load_kernel(
        source, "".join(f"{signature};\n" for signature in signatures), ["-O2", "-fno-tree-vectorize"]
    )


def compile_kernels(comm: Comm) -> None:
    """Collective. The first run on a machine compiles for some seconds, which no stage's time should hold."""
    with together(comm):
        loaders = [partial(numeric_kernel, width) for width in (register_width(), 1)]
        loaders += [partial(kernels, "polynomials.c"), partial(kernels), partial(symbolic_kernel)]
        # Each rank starts with another kernel, and finds the rest in the cache.
        first = comm.rank % len(loaders)
        for load in loaders[first:] + loaders[:first]:
            load()


class Pool:
    """Arrays laid end to end, for a kernel that takes offsets."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._parts = [np.zeros(0, dtype)]
        self._size = 0

    def add(self, values: ArrayLike) -> int:
        self._parts.append(np.asarray(values, self._parts[0].dtype).ravel())
        self._size += len(self._parts[-1])
        return self._size - len(self._parts[-1])

    def joined(self) -> np.ndarray:
        return np.concatenate(self._parts)
