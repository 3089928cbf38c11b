"""From whatever users pass to what the native module takes. Every refusal is a ValueError that names the argument."""

import datetime
import json
import operator
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _native, _tables

Path: TypeAlias = str | os.PathLike[str]
Floats: TypeAlias = NDArray[np.float32]
Id: TypeAlias = int | str
Ids: TypeAlias = Iterable[Id] | NDArray[Any]

_FLOAT32 = np.dtype(np.float32)
_BLOCK_NUMBERS = 1 << 20


def numbers(name: str, values: Any) -> NDArray[Any]:
    """An array of real numbers, in whatever type and layout they came."""
    if hasattr(values, "tocsr"):
        values = values.toarray()
    if hasattr(values, "detach"):
        values = values.detach().cpu().double() if values.is_floating_point() else values.cpu()
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and not any(isinstance(value, str | bytes | None) for value in array.flat):
            array = np.array(array.tolist(), np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def single_precision(array: NDArray[Any]) -> Floats:
    # What overflows becomes infinite, which the native module refuses with its place.
    with np.errstate(over="ignore"):
        return np.require(array, np.float32, ["C", "A"])


def vector(name: str, values: Any) -> Floats:
    if type(values) is np.ndarray and values.dtype is _FLOAT32 and values.ndim == 1 and values.flags.carray:
        return values
    array = numbers(name, values)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a vector, but its shape is {array.shape}")
    return single_precision(array)


def matrix(name: str, values: Any) -> _native.Matrix:
    if _tables.is_data(values) and not _tables.is_array(values):
        return read_matrix(values, {})[0]
    array = numbers(name, values)
    if array.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but its shape is {array.shape}")
    rows, columns = array.shape
    step = max(1, _BLOCK_NUMBERS // max(1, columns))
    try:
        return _native.Matrix(rows, columns, (single_precision(array[at : at + step]) for at in range(0, rows, step)))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def read_matrix(data: Any, options: Mapping[str, Any]) -> tuple[_native.Matrix, list[Any] | None]:
    found, found_ids, messages = _native.read_embeddings(_tables.source(data, is_catalog=True), file_options(options))
    warn(messages)
    return found, found_ids


def ids(name: str, values: Ids) -> list[Any] | NDArray[np.int64]:
    if type(values) is list:
        return values
    if isinstance(values, str | bytes) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{name} must be a list of ids, not {values!r}")
    if isinstance(values, np.ndarray):
        return np.require(values, np.int64, ["C", "A"]) if values.dtype.kind == "i" else list(values.tolist())
    # A tensor's items would pass for integers even if they are booleans.
    for method in ("tolist", "to_pylist"):
        if hasattr(values, method):
            return list(getattr(values, method)())
    return list(values)


def require_order(name: str, values: object) -> None:
    if isinstance(values, set | frozenset) and len(values) > 1:
        raise ValueError(f"{name} must be in the order of the embeddings, but a set has no order")


def count(name: str, value: Any) -> int:
    try:
        whole = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}") from None
    if not 0 <= whole < 1 << 64:
        raise ValueError(f"{name} is {whole}, but it must not be negative or beyond 64 bits")
    return whole


def labels(lists: Iterable[Iterable[int]]) -> list[list[int]]:
    """Each round's row numbers. A bare number stands for a list of one."""
    rows = [[count("a label", label) for label in (row if isinstance(row, Iterable) else [row])] for row in lists]
    if any(label >> 32 for row in rows for label in row):
        raise ValueError("a label must be a row number below 2**32")
    return rows


def prior(value: Any) -> _native.Matrix | str | None:
    if value is None or (isinstance(value, str) and value == "identity"):
        return value
    return matrix("prior", value)


def _as_list(other: Any) -> Any:
    if not hasattr(other, "tolist"):
        raise TypeError(f"it holds a {type(other).__name__}")
    return other.tolist()


# `json.dumps` would make one for each call, which takes longer than encoding a request's key.
_ENCODER = json.JSONEncoder(default=_as_list, allow_nan=False)


def to_json(name: str, value: Any) -> str:
    if type(value) is bool:
        return "true" if value else "false"
    try:
        return _ENCODER.encode(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} cannot be used: {error}") from None


def file_options(options: Mapping[str, Any]) -> str:
    def listed(name: str, value: Any) -> Any:
        if _tables.is_table(value):
            return {"text": _tables.json_lines(value)}
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, datetime.timedelta):
            return value.total_seconds()
        return [value] if name.endswith(("_columns", "_events")) and isinstance(value, str) else value

    return to_json("a file option", {name: listed(name, value) for name, value in options.items()})


def refuse_file_options(options: Mapping[str, Any]) -> None:
    if options:
        raise TypeError(f"{', '.join(options)} can be given only with a file's path or a table")


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=4)
