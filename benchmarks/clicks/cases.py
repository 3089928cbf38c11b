"""Ordinary days in production, generated. Each case returns wideband's reward and the reward that it should match.

    cases.py [NAME ...]

Rewards are expected values under the world's true rates, so only the learner sees noise. The arguments are there to be
varied: a fix has to hold for the whole kind of situation.
"""

import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import wideband as wb
from thompson_cases import expiring_news, order_values, rare_penalty, slates_of_five

BANNERS = np.array([0.5, 0.8, 1.0, 0.6, 1.2, 2.0, 0.7, 0.9, 1.4, 1.1]) / 100
ENOUGH = 0.9
Result = tuple[float, float]


class Shop:
    """Clicks follow the match of item and user, and each item's own quality."""

    def __init__(self, items: int, dim: int, base_rate: float, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.items = rng.normal(size=(items, dim))
        self.items /= np.linalg.norm(self.items, axis=1, keepdims=True)
        self.taste = self.items @ rng.normal(size=(dim, dim)) / np.sqrt(dim)
        self.bias, self.dim = np.log(base_rate) + 0.5 * rng.normal(size=items), dim

    def rate(self, user: np.ndarray, item: int) -> float:
        return float(1 / (1 + np.exp(-self.taste[item] @ user - self.bias[item])))

    def play(self, rounds: int, seed: int, report: Callable[[int, float], float], **settings: Any) -> np.ndarray:
        """`report` turns the round and its click into the reward that the bandit is told."""
        rng, bandit = np.random.default_rng(seed), wb.Bandit(self.items, self.dim, seed=seed, **settings)
        rates = np.empty(rounds)
        for t, user in enumerate(rng.normal(size=(rounds, self.dim))):
            decision = bandit.decide(user)
            rates[t] = self.rate(user, decision.action)
            bandit.learn(decision, report(t, float(rng.random() < rates[t])))
        return rates


def mean(run: Callable[[int], float], seeds: int) -> float:
    return float(np.mean([run(seed) for seed in range(seeds)]))


def report(cases: list[Callable[[], Result]], enough: float) -> None:
    """Runs the cases that the command line names, or all. The exit status says whether any fell short."""
    short = False
    for case in cases:
        if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            ours, target = case()
            short |= ours < enough * target
            print(f"{case.__name__}: {ours:.4f} of {target:.4f} = {ours / target:.2f}", flush=True)
    sys.exit(int(short))


def from_log(arms: int, rows: list[tuple[str, int, int]], seed: int) -> wb.Bandit:
    bandit = wb.Bandit(np.eye(arms), 32, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        path.write_text("page,action,reward\n" + "".join(f"{page},{arm},{reward}\n" for page, arm, reward in rows))
        bandit.learn_log(path, context_columns="page")
    return bandit


def value(bandit: wb.Bandit, page: str, rates: np.ndarray) -> float:
    decisions = bandit.decide_batch([{"page": page}] * 50)
    return float(np.mean([rates[each.support] @ each.support_probabilities for each in decisions]))


def incumbent_log(rates: np.ndarray = BANNERS, views: int = 20_000) -> Result:
    """Trained on the log of a system that mostly showed the best banner. Should match the best banner."""
    shares = np.where(rates == rates.max(), 20.0, 1.0)

    def run(seed: int) -> float:
        rng = np.random.default_rng(seed)
        arms = rng.choice(len(rates), views, p=shares / shares.sum())
        rows = [("home", arm, int(rng.random() < rates[arm])) for arm in arms]
        return value(from_log(len(rates), rows, seed), "home", rates)

    return mean(run, 8), float(rates.max())


def sorted_log(column: int = 2, arms: int = 20, views: int = 60_000) -> Result:
    """An export sorted by one column, largest first. Should match the same rows in time order."""

    def run(seed: int, sort: bool) -> float:
        rng = np.random.default_rng(seed)
        rates = rng.uniform(0.01, 0.045, (1, arms)) * rng.uniform(0.5, 1.5, (4, arms))
        shown = zip(rng.integers(4, size=views), rng.integers(arms, size=views), strict=True)
        rows = [(f"p{page}", arm, int(rng.random() < rates[page, arm])) for page, arm in shown]
        bandit = from_log(arms, sorted(rows, key=lambda row: row[column], reverse=True) if sort else rows, seed)
        return float(np.mean([value(bandit, f"p{page}", rates[page]) for page in range(4)]))

    return mean(lambda seed: run(seed, True), 6), mean(lambda seed: run(seed, False), 6)


def daily_batches(rates: np.ndarray = BANNERS, days: int = 10, daily: int = 5_000) -> Result:
    """Rewards come once a day. Should match Thompson sampling."""

    def run(seed: int, ours: bool) -> float:
        rng, bandit = np.random.default_rng(seed), wb.Bandit(np.eye(len(rates)), 8, seed=seed)
        counts, earned = np.ones((2, len(rates))), []
        for _ in range(days):
            decisions = bandit.decide_batch([{}] * daily) if ours else []
            arms = [each.action for each in decisions] or rng.beta(counts[1], counts[0], (daily, len(rates))).argmax(1)
            clicks = (rng.random(daily) < rates[arms]).astype(int)
            np.add.at(counts, (clicks, arms), 1)
            if ours:
                bandit.learn_batch(decisions, clicks.astype(float))
            earned.append(rates[arms].mean())
        return float(np.mean(earned))

    return mean(lambda seed: run(seed, True), 8), mean(lambda seed: run(seed, False), 8)


def one_odd_reward(odd: float = 1000.0, shop: Shop | None = None, rounds: int = 20_000) -> Result:
    """One huge order or refund among clicks. Late reward should match a run without it."""
    world = shop or Shop(500, 8, 0.01)

    def run(seed: int, at: int) -> float:
        rates = world.play(rounds, seed, lambda t, click: odd if t == at else click, reward_range=(-1000, 1000))
        return float(rates[-rounds // 4 :].mean())

    return mean(lambda seed: run(seed, rounds // 10), 4), mean(lambda seed: run(seed, -1), 4)


def tracking_outage(lost: int = 1_000, shop: Shop | None = None, before: int = 60_000) -> Result:
    """No click is reported for a while. The next rounds should match a run without the outage."""
    world, after = shop or Shop(2_000, 16, 0.003), before // 6

    def run(seed: int, length: int) -> float:
        rates = world.play(before + lost + after, seed, lambda t, click: 0.0 if 0 <= t - before < length else click)
        return float(rates[-after:].mean())

    return mean(lambda seed: run(seed, lost), 3), mean(lambda seed: run(seed, 0), 3)


def rare_direction(items: int = 20_000, dim: int = 16, niche: int = 5, rounds: int = 40_000, **settings: Any) -> Result:
    """A few items of a kind that the search ranks low pay most. Late reward should match theirs."""

    def run(seed: int) -> float:
        rng = np.random.default_rng(seed)
        catalog = rng.normal(size=(items, dim)) / np.sqrt(dim)
        catalog[:, -1] = np.where(np.arange(items) >= items - niche, 1.0, 0.0)
        bandit, rates = wb.Bandit(catalog, dim, prior="identity", seed=seed, **settings), []
        for user in rng.normal(size=(rounds, dim)):
            user[-1] = -1.0
            decision = bandit.decide(user)
            row = catalog[decision.action]
            rates.append(0.4 if row[-1] else 1 / (1 + np.exp(4.5 - 0.5 * row @ user)))
            bandit.learn(decision, float(rng.random() < rates[-1]))
        return float(np.mean(rates[-rounds // 4 :]))

    return mean(run, 4), 0.4


def long_tail(items: int = 20_000, towns: int = 32, spread: float = 1.2, rounds: int = 10_000) -> Result:
    """Local items, popular ones with far longer rows, and a search that is already right. Should match it."""

    def run(seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        town, length = rng.integers(towns, size=items), rng.lognormal(0, spread, items)
        catalog = (np.eye(towns)[town] + 0.02 * rng.normal(size=(items, towns))) * length[:, None]
        bandit, earned = wb.Bandit(catalog, towns, prior="identity", seed=seed), []
        for home in rng.integers(towns, size=rounds):
            user = np.eye(towns)[home] + 0.02 * rng.normal(size=towns)
            best = np.argsort(-catalog @ user)[:40]
            seen = rng.random(len(best)) < 0.3
            decision = bandit.decide(user, exclude=best[seen])
            shown = [decision.action, best[~seen][0]]
            earned.append(0.2 * (town[shown] == home) * length[shown] / (length[shown] + 10))
            bandit.learn(decision, float(rng.random() < earned[-1][0]))
        return np.asarray(np.mean(earned, axis=0))

    ours, search = np.mean([run(seed) for seed in range(2)], axis=0)
    return float(ours), float(search)


CASES: list[Callable[[], Result]] = [incumbent_log, sorted_log, daily_batches, one_odd_reward, tracking_outage]
CASES += [rare_direction, long_tail, order_values, rare_penalty, expiring_news, slates_of_five]

if __name__ == "__main__":
    report(CASES, ENOUGH)
