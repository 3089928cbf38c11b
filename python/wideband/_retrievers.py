"""Catalogs that stay in a vector database."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from . import _candidates, _convert, _native
from ._candidates import Candidates
from ._convert import Floats


@dataclass(frozen=True)
class Search:
    """What a bandit asks of a `Retriever` for one request.

    Attributes:
        query: Items rank by the product of their embedding with this.
        count: How many of the best eligible items to return, or all if those are fewer. It may be 0.
        also: The ids of further items to return, if they exist and are eligible.
        allow: The only eligible ids, or None.
        exclude: Ids that are not eligible.
        where: The conditions that an eligible item meets, as `Bandit.decide` takes them.
    """

    query: Floats
    count: int
    also: list[Any]
    allow: list[Any] | None
    exclude: list[Any]
    where: dict[str, Any]


class Retriever(Protocol):
    """Your own catalog in a vector database. The bandit only reads it, and keeps nothing that grows with it.

    Both methods return columns or rows, in any order, with an `id`, an `embedding`, and the attributes that filters and
    rules may name. An item may come twice.
    """

    def search(self, search: Search, /) -> Candidates:
        """The items for one request. The search may be approximate."""

    def sample(self, count: int, /) -> Candidates:
        """Up to `count` items from all over the catalog. It is called when the bandit is made."""


class PgVector:
    """A catalog that stays in a PostgreSQL table, with pgvector 0.8 or later. The table is only read.

    Args:
        url: As libpq takes it. A saved model keeps it without its password, which then comes from `PGPASSWORD`.
        table: Its name as SQL would have it, perhaps with a schema.
        id: The column of ids.
        embedding: The column of type `vector` or `halfvec`.
        attributes: The columns that filters and rules may name, and that the model learns from.
    """

    def __init__(
        self,
        url: str,
        table: str = "items",
        id: str = "id",
        embedding: str = "embedding",
        attributes: Iterable[str] = (),
    ) -> None:
        self._arguments = (url, table, id, embedding, [attributes] if isinstance(attributes, str) else list(attributes))
        names = ("url", "table", "id", "embedding", "attributes")
        self._native = _native.PgVector(_convert.to_json("PgVector", dict(zip(names, self._arguments, strict=True))))

    def __reduce__(self) -> tuple[Any, ...]:
        return PgVector, self._arguments


class RetrieverAdapter:
    def __init__(self, retriever: Retriever) -> None:
        self.retriever = retriever

    @property
    def dim(self) -> int:
        found = self.sample(1)
        if found is None or found[2] is None:
            raise ValueError("the retriever's sample has no embeddings")
        return int(found[2].shape[1])

    def search(self, query: Floats, count: int, lists: tuple[Any, Any, Any], where: str) -> Any:
        also, allow, exclude = lists
        return _answer(self.retriever.search(Search(query, count, also, allow, exclude, json.loads(where) or {})))

    def sample(self, count: int) -> Any:
        return _answer(self.retriever.sample(count))


def _answer(found: Any) -> Any:
    """None if there are no items."""
    if len(found) == 0 or (isinstance(found, dict) and len(found.get("id", [0])) == 0):
        return None
    converted = _candidates.convert("the retriever's items", found)
    if not isinstance(converted, tuple):
        raise ValueError("the retriever must return columns or rows with an id and an embedding")
    return converted


def native(given: Any) -> object | None:
    """As the native module takes it, or None for what is no retriever."""
    if isinstance(given, PgVector):
        return given._native
    # A frame has `sample` too, and may have a column named search.
    is_own = all(callable(getattr(given, method, None)) for method in ("search", "sample"))
    return RetrieverAdapter(given) if is_own else None
