"""What a bandit asks of your own model or action space, and the adapters that tidy their answers."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from . import _convert
from ._convert import Floats


class Model(Protocol):
    """Your own reward model. It predicts an action's reward as `embedding @ g`, in the units of the rewards."""

    def predict(self, context: Floats, /) -> Any:
        """The vector g for a context, as an array, a list or a tensor."""

    def learn(self, context: Floats, embedding: Floats, reward: float, /) -> object:
        """Learns that the action with this embedding earned `reward` in this context."""


class ActionSpace(Protocol):
    """Your own set of actions, of any size. An action is an integer, a string or a tuple of numbers.

    A tuple of integers from 0 to 2**32 - 1 comes back as it is; any other comes back rounded to float32.

    Two more members are optional. Set `uses_context = False` if neither method needs the context: the spanner is then
    computed once instead of for each decision. Slates need `top_k(theta, k, context)`, which lists the best actions.
    """

    @property
    def dim(self) -> int:
        """The length of an embedding."""

    def argmax(self, theta: NDArray[np.float64], context: Floats, /) -> Any:
        """The action with the largest `embedding @ theta`."""

    def embedding(self, action: Any, context: Floats, /) -> Any:
        """An action's embedding."""


def _require(value: object, role: str, members: tuple[str, ...]) -> None:
    if missing := [member for member in members if not hasattr(value, member)]:
        raise ValueError(f"{type(value).__name__} cannot be used as {role}: it has no {', '.join(missing)}")


def _action(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(value) if isinstance(value, list) else value


class ModelAdapter:
    def __init__(self, model: Model) -> None:
        _require(model, "a model", ("predict", "learn"))
        self.model = model

    def predict(self, context: Floats) -> Floats:
        return _convert.vector("the model's prediction", self.model.predict(context))

    def learn(self, context: Floats, embedding: Floats, reward: float) -> None:
        self.model.learn(context, embedding, reward)


class SpaceAdapter:
    def __init__(self, space: ActionSpace) -> None:
        _require(space, "an action space", ("dim", "argmax", "embedding"))
        self.space = space
        self.dim = _convert.count("the action space's dim", space.dim)
        self.uses_context = bool(getattr(space, "uses_context", True))

    def argmax(self, theta: NDArray[np.float64], context: Floats) -> Any:
        return _action(self.space.argmax(theta, context))

    def embedding(self, action: Any, context: Floats) -> Floats:
        return _convert.vector("the action space's embedding", self.space.embedding(action, context))

    def top_k(self, theta: NDArray[np.float64], k: int, context: Floats) -> list[Any]:
        _require(self.space, "an action space for slates", ("top_k",))
        return [_action(action) for action in self.space.top_k(theta, k, context)]  # type: ignore[attr-defined]
