"""The policies. Where gamma or epsilon is left out, a bandit's recipe chooses it."""

import math
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _convert
from ._catalog import Catalog, native_catalog


@dataclass(frozen=True, eq=False, kw_only=True)
class Distribution:
    """A policy's distribution over a catalog's rows.

    Attributes:
        support: The rows that can be drawn, each once.
        support_probabilities: The probability of each.
        spanner: The rows of the spanner; empty if the policy has none.
    """

    support: NDArray[np.int64]
    support_probabilities: NDArray[np.float64]
    spanner: NDArray[np.int64]


@dataclass(frozen=True)
class Policy:
    """What the built-in policies have in common. It is not meant for subclassing."""

    _name: ClassVar[str]

    def __post_init__(self) -> None:
        gamma, epsilon = getattr(self, "gamma", None), getattr(self, "epsilon", None)
        if gamma is not None and not 0 < gamma < math.inf:
            raise ValueError(f"gamma is {gamma}, but it must be above 0 and finite")
        if epsilon is not None and not 0 <= epsilon <= 1:
            raise ValueError(f"epsilon is {epsilon}, but it must be between 0 and 1")
        if (rule := getattr(self, "rule", "exact")) not in ("practical", "exact"):
            raise ValueError(f"unknown rule {rule!r}; choose from practical, exact")

    def distribution(self, catalog: Catalog, g: ArrayLike, seed: int = 0) -> Distribution:
        """The distribution when an action's predicted reward is `embedding @ g`.

        The seed picks among valid spanners. Vary it between calls, so that exploration reaches more actions.
        """
        policy, seed = _convert.to_json("the policy", to_settings(self)), _convert.count("seed", seed)
        support, probabilities, spanner = native_catalog(catalog).distribution(policy, _convert.vector("g", g), seed)
        return Distribution(support=support, support_probabilities=probabilities, spanner=spanner)


@dataclass(frozen=True)
class SpannerIGW(Policy):
    """Inverse gap weighting over a reweighted barycentric spanner.

    Args:
        gamma: The paper's γ. A larger one explores less.
        rule: The sampling rule of the paper's experiments, or that of its theorem.
        rebuild: Build the spanner from nothing for each decision, as the paper does. This is far slower.
    """

    _name = "spanner-igw"
    gamma: float | None = None
    rule: Literal["practical", "exact"] = "practical"
    _: KW_ONLY
    rebuild: bool = False


@dataclass(frozen=True)
class SpannerGreedy(Policy):
    """Explores a fixed barycentric spanner with probability `epsilon`."""

    _name = "spanner-greedy"
    epsilon: float | None = None


@dataclass(frozen=True)
class SquareCB(Policy):
    """Inverse gap weighting over all actions. A larger `gamma` explores less."""

    _name = "squarecb"
    gamma: float | None = None


@dataclass(frozen=True)
class EpsilonGreedy(Policy):
    """Explores all actions uniformly with probability `epsilon`."""

    _name = "epsilon-greedy"
    epsilon: float | None = None


@dataclass(frozen=True)
class Greedy(Policy):
    """Never explores."""

    _name = "greedy"


_BY_NAME = {kind._name: kind for kind in (SpannerIGW, SpannerGreedy, SquareCB, EpsilonGreedy, Greedy)}


def to_settings(policy: Policy | str) -> dict[str, Any]:
    if isinstance(policy, Policy) and hasattr(policy, "_name"):
        return {"name": policy._name, **asdict(policy)}
    if not isinstance(policy, str) or policy not in _BY_NAME:
        raise ValueError(f"unknown policy {policy!r}; choose from {', '.join(_BY_NAME)}")
    return {"name": policy}


def from_settings(settings: dict[str, Any]) -> Policy:
    return _BY_NAME[settings["name"]](**{key: value for key, value in settings.items() if key != "name"})
