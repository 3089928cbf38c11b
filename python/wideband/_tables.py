"""pandas, Polars and Arrow tables, as the readers of files take them. None of those packages is imported."""

import datetime
import decimal
import json
import math
import os
import warnings
from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np

from . import _native


class Table(Protocol):
    """A pandas or Polars DataFrame, an Arrow table, or any other table with the Arrow stream interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Data: TypeAlias = str | os.PathLike[str] | Table


def _is_pandas(value: Any) -> bool:
    return hasattr(type(value), "iloc")


def is_table(value: Any) -> bool:
    kind = type(value)
    if _is_pandas(value):
        return bool(value.ndim == 2)
    streams = hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "collect_schema")
    return streams and (hasattr(kind, "schema") or hasattr(kind, "columns"))


def is_data(value: Any) -> bool:
    return isinstance(value, str | os.PathLike) or is_table(value)


def is_array(value: Any) -> bool:
    """Whether a pandas object is only numbers, with labels that say nothing: what `DataFrame(array)` makes."""
    if not _is_pandas(value):
        return False
    labels = value.index if value.ndim == 1 else value.columns
    return labels.dtype.kind in "iu" and (value.ndim == 1 or _is_plain(value))


def _is_plain(frame: Any) -> bool:
    return frame.index.names == [None] and all(dtype.kind in "fiub" for dtype in frame.dtypes)


def source(data: Any, *, is_catalog: bool = False) -> Any:
    """A path as it is, and a table as the native module takes it."""
    if not is_table(data):
        return data
    if not _is_pandas(data):
        return _from_stream(data.collect() if type(data).__name__ == "LazyFrame" else data)
    if is_catalog:
        data = without_labels(data)
    try:
        return _native.Table.from_arrow(data.rename(columns=str).__arrow_c_stream__())
    except (AttributeError, ImportError, NotImplementedError, OverflowError, TypeError, ValueError):
        # pandas needs pyarrow for that, and columns of one type each.
        return _native.Table.from_json_lines(json_lines(data))


def json_lines(table: Any) -> str:
    """A pandas, Polars or Arrow table as text."""
    table = table.collect() if type(table).__name__ == "LazyFrame" else table
    method = next((name for name in ("to_dicts", "to_pylist") if hasattr(type(table), name)), None)
    if method is None and not _is_pandas(table):
        raise ValueError(f"a {type(table).__name__} cannot be used here; pass a pandas, Polars or Arrow table")
    return "".join(_line(row) for row in (_rows(table) if method is None else getattr(table, method)()))


def _from_stream(table: Any) -> _native.Table:
    # DuckDB's relations have some of Polars' methods, and not the rest.
    if not any(kind.__module__.startswith("polars.") for kind in type(table).__mro__):
        return _native.Table.from_arrow(table.__arrow_c_stream__())
    # Polars exports its type for a column of nothing but gaps in a form that the Arrow crates refuse.
    table = table.cast({name: str for name, kind in table.schema.items() if str(kind) == "Null"})
    # Arrow has no integers of 128 bits. Those that need them are ids, which text keeps whole.
    for name in [name for name, kind in table.schema.items() if str(kind) in ("Int128", "UInt128")]:
        fits = table[name].cast(int, strict=False).null_count() == table[name].null_count()
        table = table.cast({name: int if fits else str})
    if any("Null" in str(kind) or "Int128" in str(kind) for kind in table.dtypes):
        return _native.Table.from_json_lines(json_lines(table))
    return _native.Table.from_arrow(table.__arrow_c_stream__())


def as_table(value: Any) -> Any:
    """A pandas column of vectors keeps its named index. Anything else stays as it is."""
    is_column = _is_pandas(value) and value.ndim == 1 and value.index.names != [None]
    return value.to_frame("embedding") if is_column and len(value) and np.ndim(value.iloc[0]) == 1 else value


def without_labels(frame: Any) -> Any:
    """The rows of plain numbers go by their number, whatever filtering has left of an unnamed index."""
    if not _is_plain(frame):
        return frame
    if frame.index.dtype.kind not in "iu":
        warnings.warn(
            "the frame's index has no name, so it is not taken as the ids; use rename_axis('id')", stacklevel=4
        )
    return frame.reset_index(drop=True)


def _rows(frame: Any) -> list[dict[str, Any]]:
    if not frame.columns.is_unique:
        raise ValueError(f"the frame has two columns named {frame.columns[frame.columns.duplicated()][0]!r}")
    index = frame.index
    counts_rows = index.names == [None] and list(index) == list(range(len(index)))
    if not counts_rows and not any(name in frame.columns for name in index.names):
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    return [dict(zip(names, row, strict=True)) for row in frame.itertuples(index=False, name=None)]


def row(value: Any) -> _native.Table | None:
    """A labelled row of a table as a table of its own, or None for anything else."""
    if _is_pandas(value) and value.ndim == 1 and not is_array(value):
        return _native.Table.from_json_lines(_line(dict(value.items())))
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return _native.Table.from_json_lines(_line(value._asdict()))
    return None


def _line(entries: Mapping[Any, Any]) -> str:
    # An infinite number is written out, so that the reader refuses it with its place.
    return json.dumps(plain(entries)) + "\n"


def plain(value: Any) -> Any:
    """A cell as JSON has it. Whatever marks a gap becomes None, and a time is spelled as the readers spell it."""
    if isinstance(value, decimal.Decimal):
        return int(value) if value.is_finite() and value == value.to_integral_value() else plain(float(value))
    if isinstance(value, float):
        return None if math.isnan(value) else value
    if value is None or isinstance(value, str | int):
        return value
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, Mapping):
        return {str(name): plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(each) for each in (sorted(value, key=repr) if isinstance(value, set | frozenset) else value)]
    if isinstance(value, datetime.datetime):
        moment = value.astimezone(datetime.timezone.utc).replace(tzinfo=None) if value.tzinfo else value
        return moment.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, np.datetime64):
        return plain(value.astype("datetime64[us]").item())
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    raise ValueError(f"a value of type {type(value).__name__} cannot be used")
