"""Streams of numbers in mesh files. A count in a file is never trusted beyond the file's length."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.errors import InputError


def damaged(cause: str) -> InputError:
    """The error for a file that breaks its own format."""
    return InputError(f"the file is truncated or damaged: {cause}")


def parse_numbers(text: str | bytes, where: str) -> Floats:
    """The numbers in a text, separated by white space. ``where`` names that part of the file in messages."""
    if not text.strip():
        return np.zeros(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older NumPy only warns of text that it cannot read
        try:
            return np.fromstring(text, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    words = (text.decode(errors="replace") if isinstance(text, bytes) else text).split()
    numbers = np.empty(len(words))
    for index, word in enumerate(words):
        try:
            numbers[index] = float(word.replace("D", "e").replace("d", "e"))  # Fortran's exponents
        except ValueError:
            raise damaged(f"{where} holds {word[:30]!r}, which is not a number") from None
    return numbers


def is_whole(values: NDArray[Any]) -> bool:
    """Whether all values are whole numbers that floating point holds exactly."""
    return values.dtype.kind in "iub" or bool(((values == np.floor(values)) & (np.abs(values) < 2**53)).all())


def whole(values: NDArray[Any], where: str) -> Ints:
    """The values as integers. A fraction means a damaged file."""
    if not is_whole(values):
        raise damaged(f"{where} has a fraction where a whole number belongs")
    return values.astype(np.int64)


class Numbers(ABC):
    """A cursor. ``kind`` is ``int``, ``size`` or ``double``, which matters in a binary file."""

    where: str
    """The part of the file, as messages name it."""
    position: int
    """How far it has been read."""

    @abstractmethod
    def ahead(self, kind: str) -> NDArray[Any]:
        """All that is left, without moving."""

    @abstractmethod
    def _advance(self, kind: str, count: int) -> None: ...

    def take(self, kind: str, count: int) -> NDArray[Any]:
        """Read the next ``count`` numbers of a kind: ``int``, ``size`` or ``double``."""
        values = self.ahead(kind)
        if not 0 <= count <= len(values):
            raise damaged(f"{self.where} holds fewer numbers than it declares")
        self._advance(kind, count)
        return values[:count].astype(float) if kind == "double" else whole(values[:count], self.where)

    def one(self, kind: str) -> int:
        """Read the next whole number."""
        return int(self.take(kind, 1)[0])

    def peek(self, count: int) -> list[int]:
        """The next ``count`` integers, without moving past them."""
        start = self.position
        values = self.take("int", count).tolist()
        self.position = start
        return values

    def take_alike(self, width: int, columns: Sequence[int], most: int) -> Ints:
        """Up to ``most`` records of ``width`` integers, for as long as these columns stay the same."""
        values = self.ahead("int")
        records = values[: min(most, len(values) // width) * width].reshape(-1, width)
        count = 1
        while count < len(records):
            differs = (records[count : 8 * count, columns] != records[0, columns]).any(axis=1)
            if differs.any():
                count += int(differs.argmax())
                break
            count += len(differs)
        return self.take("int", count * width).reshape(count, width)


class ListedNumbers(Numbers):
    """Numbers from a text file, which have all been parsed already."""

    def __init__(self, values: NDArray[Any], where: str) -> None:
        self.values, self.where, self.position = values, where, 0

    def ahead(self, kind: str) -> NDArray[Any]:
        """All numbers not yet read, whatever their kind."""
        return self.values[self.position :]

    def _advance(self, kind: str, count: int) -> None:
        self.position += count


class PackedNumbers(Numbers):
    """Numbers from a binary file, where each kind has its own width."""

    def __init__(self, data: bytes, position: int, byte_order: str, size_bytes: int, where: str) -> None:
        self.data, self.where, self.position = data, where, position
        codes = {"int": "i4", "size": f"u{size_bytes}", "double": "f8"}
        self.types = {kind: np.dtype(byte_order + code) for kind, code in codes.items()}

    def ahead(self, kind: str) -> NDArray[Any]:
        """The bytes not yet read, viewed as numbers of this kind."""
        dtype = self.types[kind]
        return np.frombuffer(
            self.data, dtype, (len(self.data) - self.position) // dtype.itemsize, self.position
        )

    def _advance(self, kind: str, count: int) -> None:
        self.position += count * self.types[kind].itemsize

    def take_records(self, dtype: np.dtype[Any], count: int) -> NDArray[Any]:
        """Read the next ``count`` records of a structured type."""
        start, self.position = self.position, self.position + count * dtype.itemsize
        if count < 0 or self.position > len(self.data):
            raise damaged(f"{self.where} holds fewer numbers than it declares")
        return np.frombuffer(self.data, dtype, count, start)
