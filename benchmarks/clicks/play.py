"""Plays a recommendation world with a rival or with wideband, and prints the share of visits that were liked.

pip install numpy numba scipy matplotlib
play.py WORLDS_DIR PLAYER NAME ... [--without PART ...]     # NAME: films-text, films-factors+new, books-text+cold, ...

The rivals are `search`, `effects` and `recommender`. `wideband` hears the contexts and the clicks, `informed` the table
of interactions too, and `table` ranks from that table and never learns. `indexed` is `wideband` behind the
approximate index. `reranker` is given only the tuned recommender's best hundred ids and their scores. `plot` draws
clicks.svg.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from recommenders import best_recommender, popularity, tuned
from world import SEEDS, World


def search(world: World, seed: int) -> np.ndarray:
    """The reward of each visit."""
    ranked, liked = [iter(rows) for rows in world.best(500)], world.liked()
    return np.array([next(ranked[user]) in liked[user] for user in world.visits(seed)], float)


def tuned_effects(world: World, trials: int = 16) -> list[np.ndarray]:
    """Random search over the priors on seed 0, then played on the other seeds."""
    from yardsticks import Priors, play_effects

    rng = np.random.default_rng(0)
    choices = [(0.03, 0.3, 1.0), (0.0, 0.1, 0.3), (0.5,), (0.1, 0.5, 1.5), (0.01, 0.05, 0.3), (0.5, 1.2), (0.0, 0.5)]
    tried = {Priors(*(float(rng.choice(values)) for values in choices)) for _ in range(trials)}
    best = max(tried, key=lambda priors: play_effects(world, world.visits(0), priors).mean())
    return [play_effects(world, world.visits(seed), best) for seed in SEEDS]


def wideband(world: World, seed: int, player: str = "wideband", **settings: Any) -> np.ndarray:
    import wideband as wb

    actions = wb.Catalog(world.actions).approximate(recall=0.95) if player == "indexed" else world.actions
    bandit = wb.Bandit(actions, world.contexts.shape[1], prior="identity", seed=seed, **settings)
    if player in ("informed", "table"):
        bandit.add_interactions(*world.interactions())
    seen, liked, rewards = world.seen(), world.liked(), []
    for user in world.visits(seed).tolist():
        if player == "table":
            action = bandit.rank(world.contexts[user], k=1, exclude=seen[user], user=user).actions[0]
        else:
            decision = bandit.decide(world.contexts[user], exclude=seen[user], user=user)
            action = decision.action
            bandit.learn(decision, float(action in liked[user]))
        seen[user].append(action)
        rewards.append(float(action in liked[user]))
    return np.array(rewards)


def reranker(world: World, seeds: Sequence[int]) -> list[np.ndarray]:
    import wideband as wb

    (_, weights), ties, liked, played = tuned(world), 1e-9 * popularity(world), world.liked(), []
    for seed in seeds:
        bandit, seen, rewards = wb.Bandit(None, seed=seed), world.seen(), []
        histories: list[list[int]] = [[] for _ in seen] if world.is_new else world.seen()
        for user in world.visits(seed).tolist():
            scores = ties + (weights(np.array(histories[user])) if histories[user] else 0)
            scores[seen[user]] = -np.inf
            best = np.argpartition(-scores, 100)[:100]
            decision = bandit.decide(candidates={"id": best, "score": scores[best]}, user=user)
            seen[user].append(decision.action)
            rewards.append(float(decision.action in liked[user]))
            histories[user] += [decision.action] * int(rewards[-1])
            bandit.learn(decision, rewards[-1])
        played.append(np.array(rewards))
    return played


def play(world: World, player: str, without: Sequence[str] = ()) -> list[np.ndarray]:
    """The reward of each visit, for each seed."""
    if player == "effects":
        return tuned_effects(world)
    if player == "recommender":
        return best_recommender(world)
    if player == "reranker":
        return reranker(world, SEEDS)
    return [
        search(world, seed) if player == "search" else wideband(world, seed, player, without=without) for seed in SEEDS
    ]


def plot(worlds: list[World], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams["svg.fonttype"] = "none"
    chart = Figure(figsize=(3.2 * len(worlds), 3.2), layout="constrained")
    panels: Any = chart.subplots(1, len(worlds), squeeze=False)[0]
    lines = {"informed": "#0072b2", "recommender": "#e69f00", "search": "#666666"}
    names = {"informed": "wideband, untuned", "recommender": "tuned item-to-item", "search": "vector search"}
    for world, axes in zip(worlds, panels, strict=True):
        for player, colour in lines.items():
            rewards = np.mean(play(world, player), axis=0)
            visits = np.linspace(0, len(rewards), 41, dtype=int)[2:]
            axes.plot(visits, np.cumsum(rewards)[visits - 1] / visits, color=colour, label=names[player])
        axes.set(title=world.name, xlabel="visits", ylim=(0, None))
        axes.locator_params(axis="x", nbins=4)
        axes.grid(alpha=0.2)
    panels[0].set_ylabel("share of visits liked so far")
    panels[0].legend(loc="lower right", fontsize="small")
    chart.savefig(path, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    players = ["search", "effects", "recommender", "wideband", "informed", "table", "indexed", "reranker", "plot"]
    parser.add_argument("player", choices=players)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--without", nargs="+", default=[], help="parts of the default to switch off")
    given = parser.parse_args()
    worlds = [World(given.folder, name) for name in given.names]
    if given.player == "plot":
        plot(worlds, Path("clicks.svg"))
    for world in [] if given.player == "plot" else worlds:
        means = [rewards.mean() for rewards in play(world, given.player, given.without)]
        print(f"{world.name} {given.player} {np.mean(means):.4f} (worst seed {min(means):.4f})", flush=True)
