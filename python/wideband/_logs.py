"""Reading logs, and estimating from them what another policy would have earned."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any, Literal

from . import _convert, _native, _tables
from ._bandit import Bandit
from ._catalog import Catalog, native_catalog
from ._convert import Path
from ._native import Decision
from ._tables import Data


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One estimator's answer: the reward per event, its 90% interval, and whether its assumptions seem to hold."""

    value: float
    ci: tuple[float, float]
    effective_sample_size: float
    trusted: bool


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """What a log says of a target policy.

    Attributes:
        estimates: By estimator: "ips", "snips", "dr" and "linear".
        left_out: The estimators that the log cannot support, each with the reason.
        events: The events in the log.
        rewarded_events: Those with a known reward, which are the ones used.
        logged_reward: What the logging policy earned.
        effective_sample_size: How many equally weighted events the importance weights are worth.
        unsupported_probability: The share of the target's probability that the log could never have shown.
        warnings: Why an estimate should not be trusted.
    """

    estimates: dict[str, Estimate]
    left_out: dict[str, str]
    events: int
    rewarded_events: int
    logged_reward: float
    effective_sample_size: float
    unsupported_probability: float
    warnings: list[str]


def evaluate(
    log: Data | Iterable[Decision],
    target: Bandit | Path | Literal["uniform"],
    *,
    catalog: Catalog | None = None,
    linear: bool = True,
    in_value: bool = False,
    **file_options: Any,
) -> Evaluation:
    """Estimates what `target` would have earned on a log's events. The target is not changed.

    Args:
        log: A table, a file in any supported format, or decisions that have their rewards.
        target: A bandit, a model folder, or "uniform".
        catalog: What "uniform" chooses from. The default is the actions in the log.
        linear: Whether to give that estimate, which takes most of the time with long embeddings.
        in_value: Whether to count each reward times its item's `value`, less its `cost`, as the records have them.
        **file_options: How to read the file, such as `reward_column="click"`.
    """
    bandit = None if target == "uniform" else target if isinstance(target, Bandit) else Bandit.load(target)
    if bandit is not None and catalog is not None:
        raise ValueError("catalog is only for the uniform target; a bandit has its own")
    encoded, messages = _native.evaluate(
        _source(log),
        None if bandit is None else bandit._native,
        None if catalog is None else native_catalog(catalog),
        linear,
        in_value,
        _convert.file_options(file_options),
    )
    report = json.loads(encoded)
    _convert.warn([*messages, *report["warnings"]])
    for name, found in report["estimates"].items():
        known: Any = {field.name: found[field.name] for field in fields(Estimate)}
        report["estimates"][name] = Estimate(**known | {"ci": tuple(found["ci"])})
    return Evaluation(**{field.name: report[field.name] for field in fields(Evaluation)})


def read_log(path: Data, bandit: Bandit | None = None, **file_options: Any) -> Iterator[Decision]:
    """Streams the decisions of a table or a log file. Given a bandit, it hashes named features to fit it."""
    reader = _native.LogReader(
        _tables.source(path), _convert.file_options(file_options), None if bandit is None else bandit._native
    )
    yield from iter(reader.read, None)
    _convert.warn(reader.warnings())


@dataclass(frozen=True, kw_only=True)
class Group:
    """One group of an A/B test: its decisions, and its mean reward per decision if it has any."""

    decisions: int
    reward: float | None


@dataclass(frozen=True, kw_only=True)
class Lift:
    """How much more the bandit earned than the holdout's baseline.

    Attributes:
        lift: bandit / baseline − 1, unless a group is empty or the baseline earned 0. If the holdout's share changed,
            the groups' rewards are weighted so that both have the same mix of periods.
        ci: A 90% interval that stays valid however often you look, once each group has about 20 users.
    """

    bandit: Group
    baseline: Group
    lift: float | None
    ci: tuple[float, float] | None


def lift(log: Data | Iterable[Decision], *, in_value: bool = False, **file_options: Any) -> Lift:
    """The lift in the export of a test with a holdout, or in any table of an A/B test.

    A table's groups are in `holdout`, or are named as in `group_column="variant", baseline="control"`. With
    `in_value`, each reward counts times its item's `value`, less its `cost`, as the records have them.
    """
    encoded, messages = _native.lift(_source(log), in_value, _convert.file_options(file_options))
    _convert.warn(messages)
    found = json.loads(encoded)
    bandit, baseline = Group(**found["bandit"]), Group(**found["baseline"])
    return Lift(bandit=bandit, baseline=baseline, lift=found["lift"], ci=found["ci"] and tuple(found["ci"]))


def _source(log: Any) -> Any:
    return _tables.source(log) if _tables.is_data(log) else list(log)
