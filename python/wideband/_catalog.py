"""Catalogs, and ways to get their embeddings."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _attributes, _convert, _native, _requests, _tables
from ._convert import Floats, Ids
from ._tables import Data


class Catalog:
    """The actions' embeddings, with their ids. It never changes, so its row numbers are stable.

    Args:
        embeddings: A K x d array, a pandas, Polars or Arrow table, or a file's path. All are copied. For items
            that have no embeddings, a list of their ids.
        ids: K distinct integers or K distinct strings. The default is the file's ids, or else the row numbers.
        attributes: Columns that requests can filter by, such as `{"price": [...], "in_stock": [...]}`. Each holds
            strings, numbers, booleans or lists of strings, and None or NaN where a value is missing.
        **file_options: How to read the table or file, such as `id_column="sku"` or `attribute_columns=["price"]`.
            `memory_map=True` maps a float32 .npy file, which must then not change while it is in use.
    """

    _share: float | None = None
    _recall: float | None = None

    def __init__(
        self,
        embeddings: ArrayLike | Data | Ids,
        ids: Ids | None = None,
        *,
        attributes: _attributes.Attributes | None = None,
        **file_options: Any,
    ) -> None:
        _convert.require_order("ids", ids)
        embeddings = _tables.as_table(embeddings)
        listed = None if ids is None else _convert.ids("ids", ids)
        if _tables.is_data(embeddings) and (file_options or not _tables.is_array(embeddings)):
            self._native = _from_data(embeddings, listed, file_options)
        else:
            _convert.refuse_file_options(file_options)
            given: Any = _tables.without_labels(embeddings) if _tables.is_table(embeddings) else embeddings
            if listed is None and _are_ids(given):
                self._native = _native.Catalog.from_ids(_convert.ids("ids", given))
            else:
                self._native = _native.Catalog(_convert.matrix("embeddings", given), listed)
        if attributes is not None:
            self._native = self._native.with_attributes(_attributes.columns(attributes))

    @classmethod
    def _wrap(cls, native: _native.Catalog) -> "Catalog":
        catalog = cls.__new__(cls)
        catalog._native = native
        return catalog

    def approximate(self, share: float | None = None, *, recall: float | None = None) -> "Catalog":
        """The same actions behind an index that clusters them and searches only the most promising.

        Probabilities stay exact, but the greedy action may not be the best. Calling this on a catalog that is
        already approximate, and has been used, keeps its clusters.

        Args:
            share: The share of the catalog to search. It is 0.05 if neither is given.
            recall: The share of the best ten to find, such as 0.95. The index then finds its own `share`, and a bandit
                keeps that up to date by checking a few of the requests that it learns from.
        """
        if share is not None and recall is not None:
            raise ValueError("give either the share to search or the recall to reach, but not both")
        catalog = self._wrap(self._native)
        catalog._index(0.05 if share is None and recall is None else share, recall)
        return catalog

    def _index(self, share: float | None, recall: float | None) -> None:
        self._share, self._recall = share, recall
        if recall is not None:
            self._native = self._native.approximate_with_recall(recall)
        elif share is not None:
            self._native = self._native.approximate(share)

    def __len__(self) -> int:
        return self._native.embeddings().shape[0]

    @property
    def dim(self) -> int:
        """The length of an embedding, or 0 if the items have none."""
        return self._native.embeddings().shape[1] if self._native.has_embeddings else 0

    @property
    def ids(self) -> list[Any]:
        """Each row's id."""
        return self._native.ids() or list(range(len(self)))

    @property
    def embeddings(self) -> Floats:
        """A copy of the embeddings."""
        return self._native.embeddings().to_numpy()[:, : self.dim]

    @property
    def attributes(self) -> dict[str, list[Any]]:
        """A copy of the attributes."""
        return dict(json.loads(self._native.attributes()))

    def top_k(self, g: ArrayLike, k: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The `k` rows with the largest `embedding @ g`, best first, and those scores. Ties go to the earlier row.

        Given a matrix, it answers for each of its rows in one pass over the catalog.
        """
        gs, k = _convert.numbers("g", g), _convert.count("k", k)
        if gs.ndim == 2:
            rows, scores = self._native.top_k(_convert.single_precision(gs).ravel(), len(gs), k)
            return rows.reshape(len(gs), k), scores.reshape(len(gs), k)
        return self._native.top_k(_convert.vector("g", gs), 1, k)

    def spanner(self, c: float = 2.0) -> NDArray[np.int64]:
        """Rows, as many as the rank, in which every row has coefficients between `-c` and `c`."""
        return self._native.spanner(c)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "embeddings": self.embeddings,
            "ids": self._native.ids(),
            "share": self._share,
            "recall": self._recall,
            "attributes": self.attributes,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        given = (state["embeddings"], state["ids"]) if state["embeddings"].size else (state["ids"], None)
        self._native = Catalog(*given, attributes=state.get("attributes"))._native
        self._index(state["share"], state.get("recall"))

    def __repr__(self) -> str:
        searched = "" if self._share is None else f", searching {self._share:.1%}"
        searched += "" if self._recall is None else f", recall={self._recall}"
        return f"Catalog({len(self)} actions, dim={self.dim}{searched})"


def _are_ids(values: Any) -> bool:
    if hasattr(values, "dtype") or hasattr(values, "to_pylist"):
        return np.ndim(values) == 1 and _are_ids(list(_convert.ids("ids", values)))
    is_list = isinstance(values, list | tuple | range) and len(values) > 0
    return is_list and all(_requests.is_id(value) and not isinstance(value, bool) for value in values)


def _from_data(data: Any, ids: Any, file_options: dict[str, Any]) -> _native.Catalog:
    read, messages = _native.read_catalog(_tables.source(data, is_catalog=True), _convert.file_options(file_options))
    _convert.warn(messages)
    if ids is None:
        return read
    if not read.has_embeddings:
        raise ValueError("ids cannot replace those of a table that has no embeddings")
    return _native.Catalog(read.embeddings(), ids).with_attributes(_attributes.columns(json.loads(read.attributes())))


def native_catalog(catalog: object) -> _native.Catalog:
    if not isinstance(catalog, Catalog):
        raise TypeError("catalog must be a Catalog, which keeps its index between calls: wb.Catalog(embeddings)")
    return catalog._native


def read_embeddings(path: Data, **file_options: Any) -> tuple[Floats, list[Any] | None]:
    """Reads embeddings or contexts from a table or any supported file. Returns them and their ids, if it has any."""
    matrix, ids = _convert.read_matrix(path, file_options)
    return matrix.to_numpy(), ids


def embed_svd(vectors: ArrayLike | Data, dim: int) -> tuple[Floats, Floats]:
    """The vectors in their top `dim` singular directions, the longest of length 1, and those directions.

    The directions are the `prior` for contexts that lie in the space of the original vectors.
    """
    embeddings, directions = _native.embed_svd(_convert.matrix("vectors", vectors), _convert.count("dim", dim))
    return embeddings.to_numpy(), directions.to_numpy()


def embed_hellinger(labels: Iterable[Iterable[int]], dim: int, *, seed: int = 0) -> Catalog:
    """Embeds labels by Hellinger PCA of how they occur together. The catalog's ids are the labels that occur."""
    dim, seed = _convert.count("dim", dim), _convert.count("seed", seed)
    return Catalog._wrap(_native.embed_hellinger(_convert.labels(labels), dim, seed))


@dataclass(frozen=True)
class Factors:
    """Items and users in one space, for `Bandit(factors.catalog, prior="identity")`.

    Attributes:
        catalog: The items.
        users: Each user's context. A new user's is the sum of their items' embeddings, scaled to length 1.
    """

    catalog: Catalog
    users: dict[Any, Floats]


def embed_interactions(
    log: Data, dim: int = 32, *, min_reward: float | None = None, seed: int = 0, **file_options: Any
) -> Factors:
    """Item and user vectors from a table of who liked what, by a truncated SVD.

    If the table has clicks or ratings, a row is a like if that is at least `min_reward`, or else above 0.
    """
    dim, seed, options = _convert.count("dim", dim), _convert.count("seed", seed), _convert.file_options(file_options)
    items, users, contexts, messages = _native.embed_interactions(_tables.source(log), dim, min_reward, seed, options)
    _convert.warn(messages)
    return Factors(Catalog._wrap(items), dict(zip(users, contexts.to_numpy(), strict=True)))
