"""Small versions of the benchmark's days in production."""

import sys

import numpy as np
import pytest
import wideband as wb
from command import ROOT

sys.path.append(str(ROOT / "benchmarks/clicks"))
import cases
import incidents
import stack

RATES = np.array([0.03, 0.05, 0.10, 0.04, 0.06])
SMALL = {
    "incumbent_log": lambda: cases.incumbent_log(RATES, views=4000),
    "sorted_log": lambda: cases.sorted_log(arms=6, views=15_000),
    "sorted_log by action": lambda: cases.sorted_log(column=1, arms=6, views=15_000),
    "daily_batches": lambda: cases.daily_batches(RATES, days=6, daily=600),
    "one_odd_reward": lambda: cases.one_odd_reward(-1000.0, cases.Shop(40, 4, 0.05), rounds=6000),
    "tracking_outage": lambda: cases.tracking_outage(300, cases.Shop(100, 4, 0.03), before=9000),
    "a long tracking_outage": lambda: cases.tracking_outage(2000, cases.Shop(100, 4, 0.03), before=9000),
    "rare_direction": lambda: cases.rare_direction(items=2000, dim=8, niche=3, rounds=6000),
    "rare_direction of 32": lambda: cases.rare_direction(items=5000, dim=32, niche=3, rounds=20_000),
    "long_tail": lambda: cases.long_tail(items=2000, towns=8, spread=1.5, rounds=3000),
    "order_values": lambda: cases.order_values(arms=8, rounds=8000, seeds=4),
    "rare_penalty": lambda: cases.rare_penalty(arms=8, rounds=8000, seeds=4),
    "expiring_news": lambda: cases.expiring_news(life=2000, live=10, rounds=8000),
    "slates_of_five": lambda: cases.slates_of_five(items=1000, rounds=4000),
    "one exploring slot": lambda: cases.slates_of_five(items=500, rounds=6000, seeds=6, explore_slots=1),
    "few_segments": lambda: incidents.few_segments(segments=3, items=500, dim=8, rounds=24_000),
    "one segment": lambda: incidents.few_segments(segments=1, items=500, dim=8, rounds=16_000, seeds=16),
}


def test_every_case_has_a_small_version():
    assert {case.__name__ for case in cases.CASES} <= set(SMALL)


@pytest.mark.parametrize("name", SMALL)
def test_a_case_reaches_its_target(name):
    ours, target = SMALL[name]()
    assert ours >= cases.ENOUGH * target


@pytest.mark.parametrize(
    ("case", "enough"),
    [
        (lambda: stack.own_ranker(scale=lambda logit: logit.argsort().argsort() - 200.0, rounds=3000), 0.95),
        (lambda: stack.margins(spread=1.5, rounds=6000), 0.95),
        (lambda: stack.brand_cap(most=1, rounds=1500), 0.95),
        (lambda: incidents.late_purchases(delay=2000, rounds=20_000, items=50), cases.ENOUGH),
    ],
    ids=["own_ranker", "margins", "brand_cap", "late_purchases"],
)
def test_a_short_run_is_near_what_a_team_could_write(case, enough):
    ours, target = case()
    assert ours >= enough * target


def test_a_feature_that_seldom_changes_keeps_its_meaning():
    rng, bandit = np.random.default_rng(0), wb.Bandit(np.eye(4), 3, seed=0)
    for day in range(22):
        weekend = day % 7 >= 5
        for noise in rng.normal(size=(1200, 2)):
            decision = bandit.decide([weekend, *noise])
            bandit.learn(decision, float(rng.random() < (0.2 if decision.action == weekend else 0.08)))
    assert [bandit.rank([weekend, 0, 0], k=1).actions[0] for weekend in (0, 1)] == [0, 1]
