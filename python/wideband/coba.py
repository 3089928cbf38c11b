"""A learner for Coba, the contextual bandit benchmark harness."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ._bandit import Bandit
from ._catalog import Catalog
from ._convert import Floats, to_json
from ._native import Decision, hash_features

__all__ = ["WidebandLearner"]


class _Encoder:
    """Keeps numeric vectors as they are, and hashes anything else. The first values settle which it is."""

    def __init__(self, first: Sequence[Any], hashed_dim: int) -> None:
        vectors = [_numbers(value) for value in first]
        lengths = {0 if vector is None else len(vector) for vector in vectors}
        self.hashed = len(lengths) > 1 or 0 in lengths
        self.dim = hashed_dim if self.hashed else lengths.pop()

    def __call__(self, value: Any) -> Floats:
        if not self.hashed:
            if (vector := _numbers(value)) is None:
                raise ValueError(f"earlier features were vectors of numbers, but these are {value!r}")
            return np.array(vector, np.float32)
        if hasattr(value, "items"):
            named = {str(name): feature for name, feature in value.items()}
        else:
            named = {str(position): feature for position, feature in enumerate(_listed(value))}
        return hash_features(to_json("the features", named), self.dim)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _numbers(value: Any) -> list[Any] | None:
    values = [1.0] if value is None else _listed(value)
    return values if not hasattr(value, "items") and all(isinstance(each, Real) for each in values) else None


class WidebandLearner:
    """A wideband bandit behind Coba's `predict` and `learn`, for discrete actions.

    The first round's actions become the catalog. A round that offers others brings its own matrix.

    Args:
        hashed_dim: The length that sparse or categorical features are hashed to.
        **options: The keyword arguments of `wideband.Bandit`, such as `reward_range`.
    """

    def __init__(self, *, hashed_dim: int = 128, **options: Any) -> None:
        self._hashed_dim, self._options = hashed_dim, options
        self._bandit: Bandit | None = None

    @property
    def params(self) -> Mapping[str, Any]:
        """What Coba shows of this learner."""
        return {"family": "wideband", **{name: str(value) for name, value in self._options.items()}}

    def predict(self, context: Any, actions: Sequence[Any]) -> tuple[Any, float, dict[str, Any]]:
        """An action, its probability, and the decision, which Coba passes back to `learn`."""
        decision = self._decide(context, actions)
        return actions[decision.action], decision.probability, {"decision": decision}

    def learn(
        self, context: Any, action: Any, reward: float, probability: float, decision: Decision | None = None
    ) -> None:
        """Learns the reward of one of this learner's own predictions."""
        if self._bandit is None or decision is None:
            raise ValueError("this learner learns on-policy, from its own predictions; for a log, use Bandit.learn_log")
        self._bandit.learn(decision, reward)

    def _decide(self, context: Any, actions: Sequence[Any]) -> Decision:
        if not actions:
            raise ValueError("this learner needs a list of discrete actions")
        # A bare number names an action. As an embedding it would put all actions on one line.
        offered = [str(action) if isinstance(action, Real) else action for action in actions]
        if self._bandit is None:
            self._contexts, self._actions = _Encoder([context], self._hashed_dim), _Encoder(offered, self._hashed_dim)
            self._first, catalog = offered, Catalog(np.array([self._actions(action) for action in offered]))
            self._bandit = Bandit(catalog, self._contexts.dim, **self._options)
        matrix = None if offered == self._first else np.array([self._actions(action) for action in offered])
        return self._bandit.decide(self._contexts(context), candidates=matrix)
