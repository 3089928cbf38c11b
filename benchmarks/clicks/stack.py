"""Generated cases for a team that already has a ranker, margins and rules.

    stack.py [NAME ...]

Each returns wideband's reward and that of what the team could write in ten lines, which it should match.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import wideband as wb
from cases import Result, mean, report
from incidents import Site, sigmoid

ENOUGH = 0.98
ATTENTION = 1 / np.log2(np.arange(10) + 2)


def own_ranker(
    gone_off: float = 0.3,
    scale: Callable[[np.ndarray], np.ndarray] = lambda logit: 40 * np.exp(logit),
    rounds: int = 15_000,
) -> Result:
    """Each request brings 100 ids with a ranker's scores, on a scale of its own. There is no catalog and no embedding.

    Some items have gone off since the ranker was trained. Should match the better of the ranker alone and the ranker
    corrected by a click counter, which is told the ranker's scale and each slot's attention.
    """

    def run(seed: int, player: str) -> float:
        rng, items = np.random.default_rng(seed), 3000
        quality, appeal = rng.normal(size=items), np.where(rng.random(items) < gone_off, 0.1, 1.0)
        bandit = wb.Bandit(None, seed=seed) if player == "wideband" else None
        clicks, expected, total = np.zeros(items), np.zeros(items), 0.0
        for _ in range(rounds):
            ids = rng.choice(items, 100, replace=False)
            logit = 0.6 * quality[ids] + 0.8 * rng.normal(size=100) - 4.5
            believed = logit + 0.3 * rng.normal(size=100)
            if bandit is not None:
                decision = bandit.decide(k=10, candidates={"id": ids, "score": scale(believed)})
                places = np.array([ids.tolist().index(each) for each in decision.actions])
            else:
                correction = np.log((clicks[ids] + 2) / (expected[ids] + 2)) if player == "counter" else 0
                places = np.argsort(-(believed + correction))[:10]
            rates = sigmoid(logit[places]) * appeal[ids[places]] * ATTENTION
            rewards = 1.0 * (rng.random(10) < rates)
            clicks[ids[places]] += rewards
            expected[ids[places]] += sigmoid(believed[places]) * ATTENTION * appeal.mean()
            total += rates.sum()
            if bandit is not None:
                bandit.learn(decision, rewards)
        return total / rounds

    rival = max(mean(partial(run, player=player), 2) for player in ("ranker", "counter"))
    return mean(lambda seed: run(seed, "wideband"), 2), rival


def sound_ranker() -> Result:
    """The same when the ranker is right, so that there is nothing to gain."""
    return own_ranker(gone_off=0.0, scale=lambda logit: logit / 50 + 0.8)


def margins(spread: float = 0.8, rounds: int = 30_000) -> Result:
    """A click is worth the item's margin. Should match the search, calibrated beforehand, times the margin."""

    def run(seed: int, ours: bool) -> float:
        site, total = Site(seed), 0.0
        margin = site.rng.lognormal(1, spread, len(site.items))
        calibrated = sigmoid(0.7 * site.users @ site.items.T / 4 - 4.5)
        bandit = wb.Bandit(wb.Catalog(site.items, attributes={"margin": margin}), prior="identity", seed=seed)
        for user in site.rng.integers(len(site.users), size=rounds).tolist():
            decision = bandit.decide(site.users[user], value="margin") if ours else None
            item = decision.action if decision else (calibrated[user] * margin).argmax()
            total += site.rates[user, item] * margin[item]
            if decision:
                bandit.learn(decision, float(site.rng.random() < site.rates[user, item]))
        return total / rounds

    return mean(lambda seed: run(seed, True), 3), mean(lambda seed: run(seed, False), 3)


def brand_cap(brands: int = 30, most: int = 2, rounds: int = 8000) -> Result:
    """Slates of ten with few of any brand, where a brand's items lie together. Should match the search, capped."""

    def run(seed: int, ours: bool) -> float:
        site, total = Site(seed), 0.0
        brand = (site.items @ site.rng.normal(size=(16, brands))).argmax(axis=1)
        catalog = wb.Catalog(site.items, attributes={"brand": [f"b{each}" for each in brand]})
        bandit = wb.Bandit(catalog, prior="identity", seed=seed)
        for user in site.rng.integers(len(site.users), size=rounds).tolist():
            if ours:
                decision = bandit.decide(site.users[user], k=10, max_per={"brand": most})
                shown = decision.actions
                assert len(shown) == 10 and max(Counter(brand[shown]).values()) <= most
            else:
                shown = []
                for item in np.argsort(-site.items @ site.users[user]):
                    if np.sum(brand[shown] == brand[item]) < most:
                        shown.append(item)
                    if len(shown) == 10:
                        break
            rates = site.rates[user, shown] * ATTENTION
            total += rates.sum()
            if ours:
                bandit.learn(decision, 1.0 * (site.rng.random(10) < rates))
        return total / rounds

    return mean(lambda seed: run(seed, True), 2), mean(lambda seed: run(seed, False), 2)


CASES: list[Callable[[], Result]] = [own_ranker, sound_ranker, margins, brand_cap]

if __name__ == "__main__":
    report(CASES, ENOUGH)
