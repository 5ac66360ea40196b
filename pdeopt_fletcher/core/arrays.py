"""Numbers as users have them: in lists, in masked arrays, in the columns of a table, or as dates."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from pdeopt_fletcher.core.errors import InputError


def as_floats(given: Any, name: str) -> np.ndarray:
    """Return an array with NaN for what is masked or missing. It may share the memory of what was given."""
    if isinstance(given, list | tuple) and given and all(map(_is_column, given)):
        return np.column_stack([as_floats(column, name) for column in given])
    try:
        if hasattr(given, "isna"):
            given = np.where(given.isna(), None, given) if np.asarray(given).dtype == object else np.asarray(given)
        array = np.ma.asarray(given)
        if array.dtype.kind in "cmM":
            raise TypeError(f"they hold {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers: {error}") from None


def _is_column(entry: Any) -> bool:
    """Tell a column of a pandas table from a row, whose entries have the names of the columns."""
    named = hasattr(entry, "isna") and isinstance(getattr(entry, "name", None), str)
    return named and not any(isinstance(label, str) for label in entry.index[:1])


def as_seconds(given: Any, name: str) -> np.ndarray:
    """Return times as numbers. Durations become seconds, and dates seconds since 1970."""
    try:
        array = np.asarray(given)
    except ValueError:
        return as_floats(given, name)
    if array.dtype.kind in "mM":
        spans = array if array.dtype.kind == "m" else array - np.datetime64(0, "s")
        return np.where(np.ma.getmask(given), np.nan, spans / np.timedelta64(1, "s"))
    if array.dtype == object and any(hasattr(each, "tzinfo") or hasattr(each, "total_seconds") for each in array.flat):
        return np.reshape([_seconds(each) for each in array.flat], array.shape)
    return as_floats(given, name)


def _seconds(time: Any) -> float:
    if time is None or time != time:
        return np.nan
    if hasattr(time, "total_seconds"):
        return time.total_seconds()
    # Python would take a date without a zone for local time, and NumPy and pandas for UTC.
    return time.timestamp() if time.tzinfo else float(as_seconds(np.datetime64(time), ""))


def digest_of(arrays: Iterable[object]) -> bytes:
    """Return what changes whenever a number or a mask in some arrays does."""
    digest = hashlib.sha256()
    for entry in arrays:
        try:
            array = np.asarray(as_seconds(entry, ""), order="C")
        except InputError:
            array = np.empty((0, 0, 0))  # whoever reads it says what is wrong with it
        digest.update(repr(array.shape).encode())
        digest.update(array)
    return digest.digest()


def time_text(time: float, times: np.ndarray, digits: int = 6) -> str:
    """Write a time with so many digits beyond those that all of some times share."""
    shared = np.log10(np.abs(times).max() / (np.ptp(times) or 1) or 1)
    return f"{time:.{digits + max(int(shared + 0.5), 0)}g}"
