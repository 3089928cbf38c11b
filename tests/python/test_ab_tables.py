"""The lift in tables and records that would mislead if they were taken as they look."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
import wideband as wb
from command import result, run, write_lines


def lift(log: Any, **options: Any) -> tuple[wb.Lift, str]:
    """The lift, and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = wb.lift(log, **options)
    return found, " ".join(str(each.message) for each in caught)


def holds_zero(found: wb.Lift) -> bool:
    return found.ci is not None and found.ci[0] < 0 < found.ci[1]


def returning_users(rows: int = 3000, users: int = 150) -> pd.DataFrame:
    """No lift, and users who nearly always or never click."""
    rng = np.random.default_rng(0)
    user = rng.integers(users, size=rows)
    click = rng.random(rows) < rng.beta(0.3, 0.7, users)[user]
    return pd.DataFrame({"user_id": [f"u{each}" for each in user], "click": click * 1, "holdout": user % 2})


def changed_share(users: int) -> pd.DataFrame:
    """No lift. Clicks triple just when the holdout shrinks."""
    rng, share = np.random.default_rng(1), np.repeat([0.5, 0.1], 6000)
    user = rng.integers(users, size=len(share))
    log = pd.DataFrame({"user": user, "holdout": rng.random(users)[user] < share, "holdout_share": share})
    click = rng.random(len(log)) < np.where(share == 0.5, 0.1, 0.3)
    return log.assign(click=click * 1, time_ms=1_700_000_000_000 + 1000 * log.index)


@pytest.mark.parametrize("users", [500, 1_000_000])
def test_periods_with_different_shares_are_not_pooled(users: int, tmp_path: Path) -> None:
    log = changed_share(users)
    groups = log.groupby(["holdout", "holdout_share"]).click
    means, sizes = groups.mean().unstack(), groups.size().unstack()
    weighted = (means * (sizes.prod() / sizes.sum())).sum(axis=1)
    exact, warned = lift(log)
    assert exact.lift == pytest.approx(weighted[False] / weighted[True] - 1) and holds_zero(exact)
    assert exact.baseline.decisions == log.holdout.sum() and "each of 2 periods" in warned

    old = log.drop(columns="holdout_share")
    rows = old.rename(columns={"click": "reward"}).to_dict("records")
    records = write_lines(tmp_path / "log.jsonl", [row | {"context": [], "actions": ["a"]} for row in rows])
    for source in (old, old.sample(frac=1, random_state=0), records, list(wb.read_log(records))):
        found, warned = lift(source)
        assert found.lift == pytest.approx(exact.lift, abs=0.02) and holds_zero(found) and "each of 2 periods" in warned
    assert "share changes along the table" in lift(old.drop(columns="time_ms"))[1]


def test_the_order_of_a_table_is_no_change_of_share() -> None:
    log = returning_users()
    for column in ("holdout", "click", "user_id"):
        found, warned = lift(log.sort_values(column, ignore_index=True))
        assert found.ci == pytest.approx(lift(log)[0].ci) and not warned
    one_after_the_other = log.sort_values("holdout").assign(timestamp=1_700_000_000 + np.arange(len(log)))
    assert "ran at different times" in lift(one_after_the_other)[1]


@pytest.mark.parametrize("name", ["visitor_id", "customer_id", "uid", "anonymousId", "User Pseudo ID"])
def test_users_have_many_names(name: str, tmp_path: Path) -> None:
    log = returning_users()
    renamed = log.rename(columns={"user_id": name})
    rows = renamed.rename(columns={"click": "reward"}).to_dict("records")
    records = write_lines(tmp_path / "log.jsonl", [row | {"context": [], "actions": [0]} for row in rows])
    assert lift(renamed) == lift(records) == lift(log) != lift(log, user_column="none")


def test_a_column_that_looks_like_users_is_named(tmp_path: Path) -> None:
    log = returning_users().rename(columns={"user_id": "who"})
    log.assign(age=log.index % 47, row=log.index).to_csv(path := tmp_path / "log.csv", index=False)
    said = run("lift", path).stderr
    assert 'groups from "holdout", reward from "click"; unused: "who", "age", "row"' in said
    assert 'warning: "who" could be the user' in said
    assert all("warning" not in run("lift", path, "--user-column", name).stderr for name in ("who", "none"))


def test_repeated_events_count_once() -> None:
    log = returning_users().drop(columns="user_id").rename_axis("event_id").reset_index()
    found, warned = lift(pd.concat([log] * 3, ignore_index=True))
    assert found == lift(log)[0] and "left out 6000 events that repeat" in warned
    # The rows of one slate share an id and are no repeats, but neither are they independent.
    slates = lift(pd.concat([log.assign(item_id=item) for item in "ab"], ignore_index=True))[0]
    assert slates.ci == pytest.approx(found.ci) and slates.bandit.decisions == 2 * found.bandit.decisions
    log = log.drop(columns="holdout").assign(item_id=log.index % 2, probability=0.5)
    with pytest.warns(UserWarning, match="left out 3000 events that repeat"):
        assert wb.evaluate(pd.concat([log] * 2, ignore_index=True), "uniform") == wb.evaluate(log, "uniform")


def test_a_placeholder_is_named_and_left_out() -> None:
    log = returning_users()
    guests = log.assign(user_id="guest", holdout=log.index % 2)
    found, warned = lift(pd.concat([log, guests]).sort_index(kind="stable").reset_index(drop=True))
    assert found == lift(log)[0] and '"guest", who has 50.0% of the decisions and is in both groups' in warned
    found, warned = lift(log.assign(holdout=log.index % 2))
    assert found.bandit.decisions == 1500 and "150 of 150 returning users are in both groups" in warned


def test_a_crawler_is_named_and_leaves_an_interval() -> None:
    log = pd.DataFrame({"user": range(20_000)})
    log = log.assign(holdout=log.user % 10 == 0, click=(log.user % 7 == 0) * 1)
    found, warned = lift(pd.concat([log, pd.DataFrame({"user": [-1] * 600, "holdout": True, "click": 0})]))
    assert holds_zero(found) and '"-1" has 2.9% of the decisions' in warned and f"{lift(log)[0].lift:+.1%}" in warned
    found, warned = lift(log.head(100))
    assert found.ci is None and "there are 90 and 10" in warned


def test_any_ab_table_has_a_lift(tmp_path: Path) -> None:
    log = returning_users()
    table = pd.DataFrame({"user": log.user_id, "cell": np.where(log.holdout, "Old", "new"), "bought": log.click})
    table.to_csv(path := tmp_path / "test.csv", index=False)
    flags = ["--group-column", "cell", "--reward-column", "bought"]
    expected = lift(log)[0]
    assert result("lift", path, *flags, "--baseline", "old")["ci"] == list(expected.ci or ())
    assert 'the groups "new", "old"; say with --baseline' in run("lift", path, *flags, status=2).stderr
    assert "check --baseline" in run("lift", path, *flags, "--baseline", "olt", status=2).stderr

    usual = table.set_axis(["user", "variant", "converted"], axis=1).replace({"Old": "control"})
    assert lift(usual)[0] == lift(usual.assign(converted=np.where(log.click, "t", "f")))[0] == expected
    numbered = usual.assign(variant=1 - log.holdout)
    assert lift(numbered, group_column="variant", baseline=0)[0] == expected
    three = pd.concat([usual, usual.head(50).assign(variant="third")], ignore_index=True)
    with pytest.raises(ValueError, match=re.escape('"new" and "third"; pick one with --treatment')):
        wb.lift(three)
    assert lift(three, treatment="new")[0] == expected
