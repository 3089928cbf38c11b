"""The built-in action spaces that are known through their argmax.

In a ball or a box, an action is a tuple of coordinates and is its own embedding. In the others it is a tuple of
element numbers, and its embedding has a 1 for each.
"""

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from . import _convert, _native
from ._convert import Floats


class Space:
    uses_context = False

    def __init__(self, shape: str, **arguments: Any) -> None:
        self._shape, self._arguments = shape, arguments
        kind = shape.lower().replace("spanningtrees", "spanning-trees")
        self._native = _native.Space(_convert.to_json(shape, {kind: arguments}))

    @property
    def dim(self) -> int:
        """The length of an embedding."""
        return self._native.dim

    def argmax(self, theta: ArrayLike, context: object = None) -> tuple[Any, ...]:
        """The action with the largest `embedding @ theta`."""
        return self._native.argmax(_convert.numbers("theta", theta).astype(float).tolist())

    def embedding(self, action: Iterable[Any], context: object = None) -> Floats:
        """An action's embedding."""
        return self._native.embedding(tuple(map(float, action)) if self._shape in ("Ball", "Box") else tuple(action))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(self._arguments.values())

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            return f"<{len(value)} items>" if isinstance(value, list) and len(value) > 8 else repr(value)

        return f"{self._shape}({', '.join(f'{name}={brief(value)}' for name, value in self._arguments.items())})"


class Ball(Space):
    """The points within `radius` of the origin."""

    def __init__(self, dim: int, radius: float = 1.0) -> None:
        super().__init__("Ball", dim=dim, radius=radius)


class Box(Space):
    """The points between `low` and `high` in each coordinate."""

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__("Box", low=_convert.vector("low", low).tolist(), high=_convert.vector("high", high).tolist())


class Subsets(Space):
    """The ways to choose `k` of `n` items."""

    def __init__(self, n: int, k: int) -> None:
        super().__init__("Subsets", n=n, k=k)


class SpanningTrees(Space):
    """The spanning trees of a connected graph, as positions in `edges`. Nodes are whole numbers."""

    def __init__(self, edges: Iterable[tuple[int, int]]) -> None:
        super().__init__("SpanningTrees", edges=list(edges))


class Assignments(Space):
    """The ways to give each of `rows` a different one of `columns`. Element `row * columns + column` is one pair."""

    def __init__(self, rows: int, columns: int | None = None) -> None:
        super().__init__("Assignments", rows=rows, columns=rows if columns is None else columns)


class Matchings(Space):
    """The matchings, of any size, of any graph, as positions in `edges`. Nodes are whole numbers."""

    def __init__(self, edges: Iterable[tuple[int, int]]) -> None:
        super().__init__("Matchings", edges=list(edges))
