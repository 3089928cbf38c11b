"""A request's candidates, as the native module takes them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _attributes, _convert, _tables

Candidates: TypeAlias = ArrayLike | Mapping[str, Any] | list[Mapping[str, Any]] | _tables.Table
_OWN = ("id", "score", "embedding")


def convert(name: str, given: Any) -> Any:
    """A matrix, or else the ids, scores, embeddings and further columns."""
    if (columns := _columns(given)) is None:
        return _convert.matrix(name, given)
    if "id" not in columns:
        raise ValueError(f"{name} need a column 'id', but have only {list(columns)}")
    scores, embeddings = columns.get("score"), columns.get("embedding")
    if scores is not None:
        scores = np.require(_convert.numbers("the candidates' scores", scores), np.float64, ["C", "A"])
        if scores.ndim != 1:
            raise ValueError(f"the candidates' scores must be one number for each, but their shape is {scores.shape}")
    if embeddings is not None:
        rows = embeddings if getattr(embeddings, "ndim", 1) == 2 else _convert.ids("embedding", embeddings)
        embeddings = _convert.matrix("the candidates' embeddings", rows)
    further = {key: values for key, values in columns.items() if key not in _OWN}
    _convert.require_order("the candidates' ids", columns["id"])
    return _convert.ids("the candidates' ids", columns["id"]), scores, embeddings, _attributes.columns(further)


def _columns(given: Any) -> Mapping[str, Any] | None:
    if isinstance(given, Mapping):
        return given
    if isinstance(given, list | tuple) and given and isinstance(given[0], Mapping):
        if not all(isinstance(row, Mapping) for row in given):
            raise ValueError("the candidates must all be rows with an id, or all embeddings")
        return {key: [row.get(key) for row in given] for key in {key: None for row in given for key in row}}
    names = getattr(given, "column_names", getattr(given, "columns", ()))
    if "id" not in names and any(name == "score" or str(name).endswith("_id") for name in names):
        raise ValueError(f"candidates need a column 'id', but have only {list(names)}")
    return {key: given[key] for key in names} if "id" in names else None
