"""Columns of attributes, as the native module takes them."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

Attributes: TypeAlias = Mapping[str, Iterable[Any]]

_PLAIN = (str, bool, int, float, type(None))


def columns(attributes: Attributes | None, single: bool = False) -> list[tuple[str, list[Any]]]:
    """From a mapping or a table of columns. With `single` there is one item, whose values need not be in lists."""

    def value(given: Any) -> Any:
        if type(given) in _PLAIN:
            return given
        if isinstance(given, set | frozenset):
            return sorted(given, key=repr)
        if type(given).__name__ in ("NAType", "NaTType"):
            return None
        return given.tolist() if hasattr(given, "tolist") else given

    def column(name: Any, values: Any) -> tuple[str, list[Any]]:
        if not isinstance(name, str):
            raise ValueError(f"an attribute's name must be a string, not {name!r}")
        for method in ("tolist", "to_pylist", "to_list"):
            if hasattr(values, method):
                values = getattr(values, method)()
                break
        is_column = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping | set | frozenset)
        if single and not (is_column and len(values) == 1):
            return name, [value(values)]
        if not is_column:
            raise ValueError(f"the attribute {name!r} must be a list with a value for each item, not {values!r}")
        return name, [value(each) for each in values]

    if attributes is None:
        return []
    names = getattr(attributes, "column_names", getattr(attributes, "columns", attributes))
    if names is attributes and not isinstance(attributes, Mapping):
        raise ValueError("attributes must map each name to a list of values, or be a table")
    return [column(name, attributes[name]) for name in names]
