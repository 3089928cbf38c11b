"""Requests, as the native module takes them, and what a ranking returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypedDict

import numpy as np

from . import _candidates, _contexts, _convert, _native, _tables
from ._candidates import Candidates
from ._contexts import Context
from ._convert import Id, Ids

Where: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Ranking:
    """The best actions for a request, best first, and their predicted rewards in the units of the rewards."""

    actions: list[Any]
    rewards: list[float]
    parts: list[dict[str, float]] | None = field(default=None, repr=False)
    """From `Client.rank(..., explain=True)`: the named parts of each action's score, in log odds."""


class Keys(TypedDict, total=False):
    """The keys of a request, which `Bandit.decide` explains."""

    features: Mapping[str, Any] | None
    placement: str | None
    user: Id | None
    allow: Ids | None
    exclude: Ids | None
    history: Ids | None
    exclude_history: bool
    candidates: Candidates | None
    where: Where | None
    max_per: Mapping[str, int] | None
    max_similarity: float | None
    pins: Mapping[int, Id] | None
    value: str | None
    cost: str | None
    partial: bool


class DecisionKeys(Keys, total=False):
    k: int
    explore_slots: int


KEYS = DecisionKeys.__optional_keys__
_PER_CONTEXT = ("allow", "exclude", "candidates", "history", "user")


def request(bandit: _native.Bandit, context: Context, keys: Mapping[str, Any]) -> Any:
    """The context and the keys that are set, each as the native module takes it."""
    given = {}
    for key, value in keys.items():
        if key not in KEYS:
            raise TypeError(f"got an unexpected keyword argument {key!r}; a request has {', '.join(sorted(KEYS))}")
        if value is not None or key in ("k", "explore_slots"):
            given[key] = _CONVERTERS[key](key, value) if key in _CONVERTERS else _convert.to_json(key, value)
    return _contexts.one(context, bandit), given


def per_context(name: str, values: Any, count: int) -> list[Any]:
    if name == "features" and _tables.is_table(values):
        raise ValueError('features must be a list of dicts, such as a pandas table\'s to_dict("records")')
    is_single = isinstance(values, str | Mapping) or not hasattr(values, "__len__")
    if values is None or (is_single and name not in _PER_CONTEXT):
        return [values] * count
    if is_id(values) or is_single or len(values) != count:
        found = "is a single value" if is_id(values) or is_single else f"has {len(values)}"
        raise ValueError(f"{name} needs one entry for each of the {count} contexts, but {found}")
    if name != "user":
        return list(values)
    # A column with a gap holds its integers as floats.
    users = _tables.plain(_convert.ids(name, values))
    return [
        int(user) if isinstance(user, float) and user.is_integer() and abs(user) < 2**53 else user for user in users
    ]


def is_id(value: Any) -> bool:
    return isinstance(value, str | int | np.integer)


def one_or_many(name: str, ids: Any) -> Any:
    return [ids] if is_id(ids) else _convert.ids(name, ids)


def _conditions(_: str, where: Where) -> str:
    def plain(condition: Any) -> Any:
        if type(condition) in (str, bool, list):
            return condition
        if isinstance(condition, Mapping):
            open_ends = (("min", -math.inf), ("max", math.inf))
            return {key: bound for key, bound in condition.items() if (key, bound) not in open_ends}
        return sorted(condition, key=repr) if isinstance(condition, set | frozenset) else condition

    if not isinstance(where, Mapping):
        raise ValueError(f'where must map attributes to conditions, as in {{"in_stock": True}}, not {where!r}')
    return _convert.to_json("where", {name: plain(condition) for name, condition in where.items()})


def _features(_: str, features: Any) -> str:
    if not isinstance(features, Mapping):
        raise ValueError(f'features must map names to values, as in {{"device": "phone"}}, not {features!r}')
    return _contexts.named(features)


def _flag(key: str, value: Any) -> str:
    return _convert.to_json(key, bool(value))


def _pins(key: str, pins: Any) -> str:
    if not isinstance(pins, Mapping):
        raise ValueError(f'pins must map slots to ids, as in {{0: "sku-9"}}, not {pins!r}')
    return _convert.to_json(key, {_convert.count("a slot of pins", slot): item for slot, item in pins.items()})


# Other keys travel as JSON.
_CONVERTERS: dict[str, Callable[[str, Any], Any]] = {
    "k": _convert.count,
    "explore_slots": _convert.count,
    "user": lambda _, user: user,
    "allow": _convert.ids,
    "exclude": _convert.ids,
    "history": _convert.ids,
    "exclude_history": _flag,
    "candidates": _candidates.convert,
    "where": _conditions,
    "features": _features,
    "pins": _pins,
    "partial": _flag,
}
