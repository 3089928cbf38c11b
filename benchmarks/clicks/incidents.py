"""Generated cases, in the form of those in cases.py: incidents to recover from, and the paper's own setting.

    incidents.py [NAME ...]

Where a case goes wrong on only some seeds, it reports the worst.
"""

import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import wideband as wb
from cases import ENOUGH, Result, mean, report


def sigmoid(logit: np.ndarray) -> np.ndarray:
    return np.asarray(1 / (1 + np.exp(-logit)))


class Site:
    """Returning users, and a vector search that is nearly right."""

    def __init__(self, seed: int, items: int = 1000, users: int = 2000, dim: int = 16) -> None:
        self.rng = np.random.default_rng(seed)
        self.items, self.users = self.rng.normal(size=(items, dim)), self.rng.normal(size=(users, dim))
        self.rates = sigmoid(0.7 * self.users @ self.items.T / np.sqrt(dim) + 0.4 * self.rng.normal(size=items) - 4.5)

    def play(self, bandit: wb.Bandit, rounds: int) -> float:
        """An item that is not the site's own is never clicked."""
        total = 0.0
        for user in self.rng.integers(len(self.users), size=rounds).tolist():
            decision = bandit.decide(self.users[user], user=user)
            rate = self.rates[user, decision.action] if decision.action < len(self.items) else 0.0
            bandit.learn(decision, float(self.rng.random() < rate))
            total += rate
        return total / rounds


def recovery(incident: Callable[[Site, wb.Bandit], object], seeds: int, **settings: Any) -> Result:
    """The 10,000 rounds that begin 5,000 after the incident. Should match the same rounds without it."""

    def run(seed: int, happens: bool) -> float:
        site = Site(seed)
        bandit = wb.Bandit(site.items, prior="identity", seed=seed, **settings)
        site.play(bandit, 20_000)
        if happens:
            incident(site, bandit)
        site.play(bandit, 5000)
        return site.play(bandit, 10_000)

    return min(((run(seed, True), run(seed, False)) for seed in range(seeds)), key=lambda pair: pair[0] / pair[1])


def one_odd_embedding(number: float = 1.7e9, rounds: int = 2000) -> Result:
    """A timestamp lands in one item's embedding, and is noticed a while later. A refusal of the row passes too."""

    def incident(site: Site, bandit: wb.Bandit) -> None:
        try:
            bandit.upsert([len(site.items)], [[*site.items[0, :-1], number]])
        except ValueError:
            return
        site.play(bandit, rounds)
        bandit.remove([len(site.items)])

    return recovery(incident, 3)


def burst_of_large_rewards(count: int = 30, size: float = 10_000) -> Result:
    """One client sends order values where all others send clicks."""

    def incident(site: Site, bandit: wb.Bandit) -> None:
        for _ in range(count):
            bandit.learn(bandit.decide(site.users[0], user="client"), size)

    return recovery(incident, 6, reward_range=(0, 1e6))


def first_request_mistyped(first: object = "19.99") -> Result:
    """The first request sends a number as text. Should match a run in which it did not."""

    def run(value: object) -> float:
        rng, bandit, rates = np.random.default_rng(0), wb.Bandit(["cheap", "dear"]), []
        bandit.learn(bandit.decide({"basket": value}), 0)
        for basket in rng.uniform(0, 100, 12_000).round(2).tolist():
            decision = bandit.decide({"basket": basket})
            rates.append(0.3 if (decision.action == "dear") == (basket > 50) else 0.02)
            bandit.learn(decision, float(rng.random() < rates[-1]))
        return float(np.mean(rates[8000:]))

    return run(first), run(19.99)


def few_segments(
    segments: int = 8, items: int = 2000, dim: int = 16, rounds: int = 100_000, seeds: int = 4, **settings: Any
) -> Result:
    """The only context is one of a few names, reward is nearly linear in the embedding, and there is no prior.

    Should match a Thompson sampler for each segment, which knows the form but not the items' own quality.
    """

    def run(seed: int, ours: bool) -> float:
        rng = np.random.default_rng(seed)
        rows, tastes = rng.normal(size=(items, dim)), rng.normal(size=(segments, dim)) / np.sqrt(dim)
        rates = sigmoid(0.7 * tastes @ rows.T + 0.5 * rng.normal(size=items) - 4.5)
        bandit, x = wb.Bandit(rows, 64, seed=seed, **settings), np.c_[rows, np.ones(items)]
        weights = np.tile([0.0] * dim + [-4.0], (segments, 1))
        precisions, earned = np.tile(np.diag([20.0] * dim + [1.0]), (segments, 1, 1)), []
        for _ in range(rounds // 200):
            visits = rng.integers(segments, size=200)
            if ours:
                decisions = bandit.decide_batch([{"segment": f"s{each}"} for each in visits])
                shown = np.array([decision.action for decision in decisions])
            else:
                roots = np.linalg.cholesky(np.linalg.inv(precisions))
                draws = weights[visits] + np.einsum("nij,nj->ni", roots[visits], rng.normal(size=(200, dim + 1)))
                shown = (draws @ x.T).argmax(axis=1)
            earned.append(rates[visits, shown].mean())
            clicks = 1.0 * (rng.random(200) < rates[visits, shown])
            if ours:
                bandit.learn_batch(decisions, clicks)
            for segment in range(0 if ours else segments):
                seen = x[shown[visits == segment]]
                expected = sigmoid(seen @ weights[segment])
                precisions[segment] += seen.T @ (seen * (expected * (1 - expected))[:, None])
                weights[segment] += np.linalg.solve(
                    precisions[segment], seen.T @ (clicks[visits == segment] - expected)
                )
        return float(np.mean(earned))

    return mean(lambda seed: run(seed, True), seeds), mean(lambda seed: run(seed, False), seeds)


def late_purchases(delay: int = 10_000, rounds: int = 60_000, items: int = 200, seeds: int = 3) -> Result:
    """A click earns 1, and a purchase 10. It comes much later, and the items that sell are not those that are clicked.

    Should match a run that knows each purchase at once.
    """

    def run(seed: int, is_late: bool) -> float:
        site, total, waiting = Site(seed, items, dim=8), 0.0, deque[tuple[int, wb.Decision]]()
        sells = sigmoid(1.5 * site.rng.normal(size=items) - 2)
        bandit = wb.Bandit(site.items, prior="identity", seed=seed, reward_range=(0, 10))
        for turn, user in enumerate(site.rng.integers(len(site.users), size=rounds).tolist()):
            decision = bandit.decide(site.users[user])
            rate = site.rates[user, decision.action]
            total += rate * (1 + 9 * sells[decision.action])
            clicked = site.rng.random() < rate
            bought = clicked and site.rng.random() < sells[decision.action]
            bandit.learn(decision, 10.0 if bought and not is_late else float(clicked))
            if bought and is_late:
                waiting.append((turn + delay, decision))
            while waiting and waiting[0][0] <= turn:
                bandit.revise(waiting.popleft()[1], 1.0, 10.0)
        return total / rounds

    return mean(lambda seed: run(seed, True), seeds), mean(lambda seed: run(seed, False), seeds)


CASES: list[Callable[[], Result]] = [one_odd_embedding, burst_of_large_rewards, first_request_mistyped, few_segments]
CASES += [late_purchases]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report(CASES, ENOUGH)
