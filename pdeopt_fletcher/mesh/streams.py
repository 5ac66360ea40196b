"""Streams of numbers in text or binary, which check a count before they allocate for it."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.source import decode


def parse_numbers(text: bytes, dtype: type, where: str) -> np.ndarray:
    """Parse numbers that are separated by white space."""
    if not text or text.isspace():
        return np.empty(0, dtype=dtype)
    try:
        # Older NumPy warns, and stops, at a word that is not a number.
        with warnings.catch_warnings(action="error", category=DeprecationWarning):
            return np.fromstring(text, dtype=dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        kind = "a number" if dtype is float else "an integer"
        raise InputError(f"{where} holds {_bad_word(text, dtype)} where {kind} should be") from None


def _bad_word(text: bytes, dtype: type) -> str:
    for line in text.splitlines():
        for word in line.split():
            try:
                dtype(word)
            except ValueError:
                return repr(decode(word[:40]))
    return "text"


def integers(values: np.ndarray, where: str) -> np.ndarray:
    """Convert to 64-bit integers without rounding."""
    if values.dtype.kind == "f" and not ((np.abs(values) <= 2**53) & (values == np.rint(values))).all():
        raise InputError(f"{where} holds a fraction, or a value beyond 2^53, where an integer should be")
    return values.astype(np.int64, copy=False)


def leading_run(values: np.ndarray, width: int, key: Sequence[int]) -> np.ndarray:
    """Cut `values` into rows, and return those at the start that agree in the columns `key`."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    # The window grows so that a short run costs little however much follows it.
    start = 1
    while start < len(rows):
        stop = 8 * start + 64
        differs = (rows[start:stop, key] != rows[0, key]).any(axis=1)
        if differs.any():
            return rows[: start + int(differs.argmax())]
        start = stop
    return rows


class Stream(ABC):
    """Numbers read in order. A kind is "int", "size" or "real", and matters in binary only."""

    def __init__(self, where: str) -> None:
        self.where = where
        self._position = 0

    @abstractmethod
    def rest(self, kind: str) -> np.ndarray:
        """View what is left as numbers of one kind."""

    @abstractmethod
    def skip(self, kind: str, count: int) -> None:
        """Pass over some numbers."""

    @abstractmethod
    def numbered_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Read records of an "int" and three "real", as numbers and coordinates."""

    @abstractmethod
    def _exhausted(self) -> bool: ...

    def take(self, kind: str, count: int) -> np.ndarray:
        """Read some numbers."""
        values = self.rest(kind)
        if not 0 <= count <= len(values):
            raise self.shortfall()
        self.skip(kind, count)
        return values[:count] if kind == "real" else integers(values[:count], self.where)

    def one(self, kind: str) -> int:
        """Read one integer."""
        return int(self.take(kind, 1)[0])

    def require(self, count: int, things: str) -> int:
        """Return a count from a header, if the rest could hold that many things."""
        room = len(self.rest("int"))
        if not 0 <= count <= room:
            raise InputError(f"{self.where} declares {count:,} {things} but has room for at most {room:,}")
        return count

    def shortfall(self) -> InputError:
        """Return the error for data that ends early."""
        return InputError(f"{self.where} holds less than it declares: the file is truncated or damaged")

    def finish(self) -> None:
        """Check that nothing is left."""
        if not self._exhausted():
            raise InputError(f"{self.where} holds more than it declares: the file is damaged")


class ArrayStream(Stream):
    """Numbers that have been parsed already."""

    def __init__(self, where: str, values: np.ndarray) -> None:
        super().__init__(where)
        self._values = values

    def rest(self, kind: str) -> np.ndarray:
        return self._values[self._position :]

    def skip(self, kind: str, count: int) -> None:
        self._position += count

    def numbered_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        rows = self.take("real", 4 * count).reshape(count, 4)
        return integers(rows[:, 0], self.where), rows[:, 1:]

    def _exhausted(self) -> bool:
        return self._position == len(self._values)


class BinaryStream(Stream):
    """Numbers as a machine with the given byte order ("<" or ">") and size of `size_t` stores them."""

    def __init__(self, where: str, data: bytes, order: str, size: int) -> None:
        super().__init__(where)
        self._data = data
        codes = {"int": "i4", "size": f"i{size}", "real": "f8"}
        self._types = {kind: np.dtype(order + code) for kind, code in codes.items()}

    def rest(self, kind: str) -> np.ndarray:
        dtype = self._types[kind]
        count = (len(self._data) - self._position) // dtype.itemsize
        return np.frombuffer(self._data, dtype, count, self._position)

    def skip(self, kind: str, count: int) -> None:
        self._position += count * self._types[kind].itemsize

    def numbered_points(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        record = np.dtype([("number", self._types["int"]), ("x", self._types["real"], 3)])
        if count * record.itemsize > len(self._data) - self._position:
            raise self.shortfall()
        rows = np.frombuffer(self._data, record, count, self._position)
        self._position += rows.nbytes
        return rows["number"].astype(np.int64), rows["x"]

    def _exhausted(self) -> bool:
        return not self._data[self._position :].strip()
