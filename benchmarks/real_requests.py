"""Requests as users send them: with seen lists, business rules and candidates. Each part prints Markdown."""

import copy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import peers
import wideband as wb
from timing import duration, figure, race, report, table, timed
from worlds import CONTEXT_DIM, Floats, Users, clustered, play_slates

Call = Callable[[int], object]
ROUNDS, VARIANTS = 20_000, 32


def in_turn(count: int, call: Call) -> Call:
    return lambda number: call(number % count)


def selecting(index: Any, query: Floats, selector: Any) -> object:
    return index.search(query[None], 1, params=faiss.SearchParameters(sel=selector))


def compare(title: str, contenders: dict[str, Call], turn_seconds: float = 0.02) -> None:
    print(f"{title}\n")
    report(race(contenders, turns=40, turn_seconds=turn_seconds, pause=0), "FAISS flat")


def with_histories(
    title: str, items: Floats, users: Floats, seen: list[Any], clicks: Callable[[int, int], bool]
) -> None:
    rng, flat = np.random.default_rng(0), peers.faiss_index(items, "Flat")
    bandit = wb.Bandit(items, users.shape[1], prior="identity")
    for user in rng.integers(len(users), size=ROUNDS).tolist():
        decision = bandit.decide(users[user], exclude=seen[user], user=user)
        bandit.learn(decision, float(clicks(user, decision.action)))
    halves = [rng.permutation(len(items))[: len(items) // 2] for _ in range(VARIANTS)]

    def unseen(user: int) -> object:
        listed = faiss.IDSelectorBatch(seen[user])
        return selecting(flat, users[user], faiss.IDSelectorNot(listed))

    calls: dict[str, Call] = {
        "FAISS flat": lambda user: flat.search(users[user][None], 1),
        "FAISS, history excluded": unseen,
        "history excluded": lambda user: bandit.decide(users[user], exclude=seen[user], user=user),
        "the same, a slate of ten": lambda user: bandit.decide(users[user], k=10, exclude=seen[user], user=user),
        "FAISS, half allowed": lambda user: selecting(
            flat, users[user], faiss.IDSelectorBatch(halves[user % VARIANTS])
        ),
        "half allowed by id": lambda user: bandit.decide(users[user], allow=halves[user % VARIANTS], user=user),
    }
    compare(title, {name: in_turn(len(users), call) for name, call in calls.items()})


def histories(data: Path, out: Path) -> None:
    for name in ("epinions-factors", "books-factors"):
        world = np.load(data / f"{name}.npz")
        seen = np.split(world["history"].astype(np.int64), world["history_starts"][1:-1])
        liked = [set(rows.tolist()) for rows in np.split(world["likes"], world["likes_starts"][1:-1])]
        clicks = partial(lambda liked, user, item: item in liked[user], liked)
        with_histories(name, world["actions"], world["contexts"], seen, clicks)

    # The catalog of the case `long_tail`.
    rng, count, towns = np.random.default_rng(0), 41_000, 32
    town, length, homes = rng.integers(towns, size=count), rng.lognormal(0, 1.2, count), rng.integers(towns, size=2000)
    items = ((np.eye(towns)[town] + 0.02 * rng.normal(size=(count, towns))) * length[:, None]).astype(np.float32)
    users = (np.eye(towns)[homes] + 0.02 * rng.normal(size=(len(homes), towns))).astype(np.float32)
    seen = [np.argsort(-(items @ user))[:40][rng.random(40) < 0.3] for user in users]

    def is_clicked(user: int, item: int) -> bool:
        return bool(rng.random() < 0.2 * (town[item] == homes[user]) * length[item] / (length[item] + 10))

    with_histories("41,000 × 32 with a long tail", items, users, seen, is_clicked)


def filters(data: Path, out: Path) -> None:
    items, rng = np.load(clustered(out, 100_000, 512)), np.random.default_rng(0)
    attributes: dict[str, Any] = {
        "country": [f"c{code}" for code in rng.integers(8, size=len(items))],
        "in_stock": rng.random(len(items)) < 0.8,
    }
    catalog, users, flat = wb.Catalog(items, attributes=attributes), Users(items), peers.faiss_index(items, "Flat")
    bandit, contexts, queries = users.train(wb.Bandit(catalog, CONTEXT_DIM)), users.contexts, users.wanted
    orders = [rng.permutation(len(items)) for _ in range(VARIANTS)]
    few, halves = [order[:500] for order in orders], [order[: len(items) // 2] for order in orders]
    candidates, rules = [items[rows] for rows in few], [{"country": f"c{code}", "in_stock": True} for code in range(8)]
    eligible = [(np.array(attributes["country"]) == rule["country"]) & attributes["in_stock"] for rule in rules]
    bitmaps = [np.packbits(rows, bitorder="little") for rows in eligible]
    calls: dict[str, Call] = {
        "FAISS flat": lambda at: flat.search(queries[at][None], 1),
        "no filter": lambda at: bandit.decide(contexts[at]),
        "FAISS, 500 allowed": lambda at: selecting(flat, queries[at], faiss.IDSelectorArray(few[at % VARIANTS])),
        "500 allowed": lambda at: bandit.decide(contexts[at], allow=few[at % VARIANTS]),
        "500 candidates": lambda at: bandit.decide(contexts[at], candidates=candidates[at % VARIANTS]),
        "FAISS, half allowed": lambda at: selecting(flat, queries[at], faiss.IDSelectorBatch(halves[at % VARIANTS])),
        "half allowed by id": lambda at: bandit.decide(contexts[at], allow=halves[at % VARIANTS]),
        "FAISS, a prepared bitmap": lambda at: selecting(flat, queries[at], faiss.IDSelectorBitmap(bitmaps[at % 8])),
        "where, a tenth eligible": lambda at: bandit.decide(contexts[at], where=rules[at % 8]),
        "where, four fifths eligible": lambda at: bandit.decide(contexts[at], where={"in_stock": True}),
        "set_attributes of one item": lambda at: bandit.set_attributes(
            [at], {"in_stock": [attributes["in_stock"][at]]}
        ),
    }
    compare("100,000 × 512", {name: in_turn(len(contexts), call) for name, call in calls.items()}, 0.05)


def wide(data: Path, out: Path) -> None:
    few = np.random.default_rng(0).standard_normal((20, 3072), np.float32)
    items = np.load(clustered(out, 100_000, 1536))
    (bandit, seconds), users = timed(lambda: wb.Bandit(items, CONTEXT_DIM)), Users(items)
    builds = [
        ["20 × 3,072", duration(timed(lambda: wb.Bandit(few, CONTEXT_DIM))[1])],
        ["100,000 × 1,536", duration(seconds)],
    ]
    table(["catalog", "build"], builds)
    flat, (_, seconds) = peers.faiss_index(items, "Flat"), timed(lambda: users.train(bandit, 500))
    print(f"Deciding in batches and learning take {figure(seconds / 500 * 1e3)} ms a round.\n")
    calls: dict[str, Call] = {
        "FAISS flat": lambda at: flat.search(users.wanted[at][None], 1),
        "no filter": lambda at: bandit.decide(users.contexts[at]),
    }
    compare("100,000 × 1,536", {name: in_turn(len(users.contexts), call) for name, call in calls.items()}, 0.1)


def with_length(items: Floats, contexts: Floats) -> None:
    bandit, seconds = timed(lambda: wb.Bandit(items, prior="identity"))
    played, flat = list(play_slates(bandit, items, contexts[:1000])), peers.faiss_index(items, "Flat")
    # Learning the same slates again must not change the model whose decisions are timed.
    learner = copy.deepcopy(bandit)
    calls: dict[str, Call] = {
        "FAISS flat": lambda at: flat.search(contexts[1000 + at][None], 10),
        "deciding a slate of ten": lambda at: bandit.decide(contexts[1000 + at], k=10),
        "learning it": lambda at: learner.learn(*played[at]),
    }
    title = f"{len(items):,} × {items.shape[1]:,}, built in {duration(seconds)}"
    compare(title, {name: in_turn(len(played), call) for name, call in calls.items()}, 0.04)


def long(data: Path, out: Path) -> None:
    for dim in (384, 768, 1536):
        rows = np.load(clustered(out, 22_000, dim))
        with_length(rows[:20_000], rows[20_000:])


def where(data: Path, out: Path) -> None:
    rows, rng = np.load(clustered(out, 25_000, 64)), np.random.default_rng(0)
    items, contexts = rows[:15_000], rows[15_000:]
    attributes: dict[str, Any] = {
        "category": [f"c{code}" for code in rng.integers(8, size=len(items))],
        "in_stock": rng.random(len(items)) < 0.8,
    }
    bandit, flat = (
        wb.Bandit(wb.Catalog(items, attributes=attributes), prior="identity"),
        peers.faiss_index(items, "Flat"),
    )
    list(play_slates(bandit, items, contexts[:5000]))
    rules = [{"category": f"c{code}", "in_stock": True} for code in range(8)]
    calls: dict[str, Call] = {
        "FAISS flat": lambda at: flat.search(contexts[-at][None], 1),
        "no filter": lambda at: bandit.decide(contexts[-at]),
        "where, four fifths eligible": lambda at: bandit.decide(contexts[-at], where={"in_stock": True}),
        "where, a tenth eligible": lambda at: bandit.decide(contexts[-at], where=rules[at % 8]),
    }
    compare("15,000 × 64", {name: in_turn(5000, call) for name, call in calls.items()})


PARTS = {part.__name__: part for part in (histories, filters, wide, long, where)}
