"""What a table of interactions, another ranker's candidates and rules cost. Each part prints Markdown."""

from pathlib import Path
from typing import Any

import numpy as np
import peers
import wideband as wb
from real_requests import ROUNDS, VARIANTS, Call, compare, in_turn
from timing import duration, footprint, table, timed


def inputs(data: Path, out: Path) -> None:
    world, rng = np.load(data / "books-factors.npz"), np.random.default_rng(0)
    items, users = world["actions"], world["contexts"]
    seen, likes = (
        np.split(world[name].astype(np.int64), world[f"{name}_starts"][1:-1]) for name in ("history", "likes")
    )
    catalog = wb.Catalog(items, attributes={"brand": [f"b{each}" for each in rng.integers(50, size=len(items))]})
    plain, informed, shop = (wb.Bandit(each, prior="identity") for each in (items, items, catalog))
    for first, name in ((0, "history"), (len(users), "past")):
        lengths = np.diff(world[f"{name}_starts"])
        informed.add_interactions(first + np.repeat(np.arange(len(lengths)), lengths), world[name])
    lists = [{"id": rng.choice(len(items), 100, replace=False), "score": rng.random(100)} for _ in range(VARIANTS)]
    reranker = wb.Bandit(None)
    for user in rng.integers(len(users), size=ROUNDS).tolist():
        for bandit in (plain, informed, shop):
            decision = bandit.decide(users[user], exclude=seen[user], user=user)
            bandit.learn(decision, float(decision.action in likes[user]))
        reranker.learn(reranker.decide(candidates=lists[user % VARIANTS]), float(rng.random() < 0.1))
    long = [(user, history[:50]) for user, history in enumerate(seen) if len(history) >= 50]
    flat, rules = peers.faiss_index(items, "Flat"), dict[str, Any](max_per={"brand": 2}, max_similarity=0.95)

    def with_history(at: int) -> object:
        user, history = long[at % len(long)]
        return informed.decide(users[user], history=history, exclude_history=True)

    calls: dict[str, Call] = {
        "FAISS flat": lambda user: flat.search(users[user][None], 1),
        "no table": lambda user: plain.decide(users[user], exclude=seen[user], user=user),
        "a table, and a user's own history": lambda user: informed.decide(users[user], user=user, exclude_history=True),
        "a table, and a history of 50": with_history,
        "100 scored candidates": lambda user: reranker.decide(candidates=lists[user % VARIANTS]),
        "a slate of ten": lambda user: shop.decide(users[user], k=10, user=user),
        "the same with all three rules": lambda user: shop.decide(users[user], k=10, user=user, pins={0: 7}, **rules),
    }
    compare("books-factors", {name: in_turn(len(users), call) for name, call in calls.items()})


def load_table(rows: int) -> float:
    """Users have 20 rows on average and items 50, both with a long tail, and each user keeps to one topic mostly."""
    rng, items = np.random.default_rng(0), rows // 50
    users = (rng.random(rows) ** 2 * (rows // 20)).astype(np.int64)
    popular = (rng.random(rows) ** 3 * items).astype(np.int64)
    chosen = np.where(rng.random(rows) < 0.7, popular // 100 * 100 + users % 100, popular)
    bandit = wb.Bandit(list(range(items)))
    return timed(lambda: bandit.add_interactions(users, chosen))[1]


def tables(data: Path, out: Path) -> None:
    loads = {rows: footprint(load_table, rows) for rows in (1_000_000, 10_000_000)}
    lines = ([f"{rows:,}", duration(seconds), f"{peak / 1e6:,.0f}"] for rows, (seconds, peak) in loads.items())
    table(["interactions", "load", "peak memory, MB"], lines)


PARTS = {part.__name__: part for part in (inputs, tables)}
