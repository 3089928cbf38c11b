"""The benchmark's parts. `run.py` starts each in a process of its own; each prints Markdown."""

import shutil
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import indexes
import inputs
import numpy as np
import peers
import real_requests
import wideband as wb
from timing import duration, figure, footprint, pooled, race, report, table, timed
from worlds import CONTEXT_DIM, Floats, Ridge, Users, clustered, exploring

SLATE: dict[str, Any] = {"k": 5, "explore_slots": 3}
Contenders = dict[str, Callable[[int], object]]


def each(rows: Floats, work: Callable[[Floats], object]) -> Callable[[int], object]:
    return lambda call: work(rows[call % len(rows)])


def build_wideband(path: Path, policy: str) -> tuple[float, float]:
    """The seconds to build, and to decide."""
    bandit, seconds = timed(lambda: wb.Bandit(wb.Catalog(path), CONTEXT_DIM, policy=policy))
    times = []
    for context in np.random.default_rng(0).normal(size=(20, CONTEXT_DIM)):
        decision, taken = timed(partial(bandit.decide, context))
        bandit.learn(decision, float(context[0] > 0))
        times.append(taken)
    return seconds, float(np.median(times))


def build_faiss(path: Path) -> tuple[float, float]:
    index, seconds = timed(lambda: peers.faiss_index(np.load(path), "Flat"))
    return seconds, timed(lambda: index.search(np.ones((1, index.d), np.float32), 1))[1]


def report_builds(path: Path, policies: list[str], with_faiss: bool = True) -> None:
    builds = {f"wideband, {policy}": footprint(build_wideband, path, policy) for policy in policies}
    if with_faiss:
        builds["FAISS flat, from a loaded array"] = footprint(build_faiss, path)
    size = path.stat().st_size
    rows = (
        [name, *map(duration, seconds), f"{figure(peak / 1e6)} MB", figure(peak / size)]
        for name, (seconds, peak) in builds.items()
    )
    table(["", "build", "an early call", "peak memory", "/ the f32 catalog"], rows)


def small(data: Path, out: Path) -> None:
    task = data / "cloze-14031"
    items, contexts = np.load(task / "actions.npy"), np.array(np.load(task / "contexts.npy", mmap_mode="r")[:60_000])
    labels, catalog = np.loadtxt(task / "labels.txt", int, max_rows=40_000), wb.Catalog(items)
    bandits = {
        name: wb.Bandit(catalog, CONTEXT_DIM, policy=name)
        for name in ("spanner-igw", "spanner-greedy", "squarecb", "epsilon-greedy")
    }
    for bandit in bandits.values():
        bandit.learn_labels(contexts[:30_000], labels[:30_000])
    bandits["spanner-igw from a prior"] = wb.Bandit(catalog, CONTEXT_DIM, prior=task / "prior.npy")
    bandits["spanner-igw from nothing"] = wb.Bandit(catalog, CONTEXT_DIM)
    for bandit in bandits.values():
        for context, label in zip(contexts[30_000:40_000], labels[30_000:], strict=True):
            decision = bandit.decide(context)
            bandit.learn(decision, float(decision.action == label))

    live, igw, rng = contexts[40_000:], bandits["spanner-igw"], np.random.default_rng(0)
    queries = (live @ np.load(task / "prior.npy").T)[:, None]
    orders = [rng.permutation(len(items)) for _ in range(64)]
    flat, graph = peers.faiss_index(items, "Flat"), peers.faiss_index(items, "HNSW32")
    contenders: Contenders = {
        "FAISS flat": each(queries, lambda query: flat.search(query, 1)),
        "FAISS HNSW32": each(queries, lambda query: graph.search(query, 1)),
        "NumPy": each(queries, lambda query: (items @ query[0]).argmax()),
        **{
            f"{name}, exploring in {exploring(bandit, live[:200])}": each(live, bandit.decide)
            for name, bandit in bandits.items()
        },
        "spanner-igw, half excluded": lambda call: igw.decide(
            live[call % len(live)], exclude=orders[call % 64][: len(items) // 2]
        ),
        "spanner-igw, 200 allowed": lambda call: igw.decide(live[call % len(live)], allow=orders[call % 64][:200]),
    }
    if wb.kernel() != "avx2":
        contenders["Vowpal Wabbit"] = peers.vowpal_wabbit(items, live[0])
    print(f"Kernel {wb.kernel()}.\n")
    # With one thread there is none to wait for. Many short turns even out a machine whose speed keeps changing.
    report(race(contenders, turns=200, turn_seconds=0.02, pause=0), "FAISS flat")


def large(data: Path, out: Path) -> None:
    path = clustered(out, 890_000, 800)
    report_builds(path, ["spanner-greedy"])
    items, catalog = np.load(path), wb.Catalog(path)
    users, square = Users(items), np.random.default_rng(0).standard_normal((800, 800), np.float32)
    builds = {"NumPy product with 800 x 800": lambda _: items @ square, "spanner": lambda _: catalog.spanner()}
    report(race(builds, turns=1), "NumPy product with 800 x 800")

    model, policy = Ridge(users), wb.SpannerGreedy(0.05)
    queries, built_in = model.predict(users.contexts), users.train(wb.Bandit(catalog, CONTEXT_DIM, policy=policy), 1000)

    def slates(catalog: wb.Catalog) -> Callable[[int], object]:
        return each(
            users.contexts, partial(wb.Bandit(catalog, CONTEXT_DIM, policy=policy, model=model).decide, **SLATE)
        )

    contenders: Contenders = {
        "NumPy": each(queries, lambda query: (items @ query).argmax()),
        "wideband, exact": slates(catalog),
        "wideband, exact, built-in model": each(users.contexts, partial(built_in.decide, **SLATE)),
    }
    indexed = catalog.approximate(recall=peers.RECALL)
    found, seconds = timed(lambda: indexed.top_k(queries[:200], 5)[0])
    recall = np.mean([np.isin(*pair) for pair in zip(catalog.top_k(queries[:200], 5)[0], found, strict=True)])
    contenders[f"wideband, recall {recall:.3f}, index built in {seconds:.0f} s"] = slates(indexed)
    report(race(contenders, turn_seconds=0.3), "NumPy")
    report_storage(built_in, out / "model")


def million(data: Path, out: Path) -> None:
    path = clustered(out, 1_000_000, 64)
    report_builds(path, ["spanner-igw"])
    items, catalog = np.load(path), wb.Catalog(path)
    users = Users(items)
    greedy, igw = (users.train(wb.Bandit(catalog, CONTEXT_DIM, policy=policy)) for policy in ("greedy", "spanner-igw"))
    ridge = Ridge(users)
    bandits = {
        "spanner-igw": igw,
        "from a prior": users.train(wb.Bandit(catalog, CONTEXT_DIM, prior=ridge.weights.T), 1000),
        **{
            f"own model, γ = {gamma:.0e}": wb.Bandit(catalog, CONTEXT_DIM, policy=wb.SpannerIGW(gamma), model=ridge)
            for gamma in (1e4, 1e5, 1e6, 1e7)
        },
    }
    contenders = {
        f"{name}, exploring in {exploring(bandit, users.contexts[-200:])}": each(users.contexts, bandit.decide)
        for name, bandit in bandits.items()
    }
    times = race({"greedy": each(users.contexts, greedy.decide)} | contenders, turn_seconds=0.3)
    report(times, "greedy")

    # Enough changes to include a compaction of the catalog.
    count, rng = 200_000, np.random.default_rng(2)
    ids, fresh = (
        rng.integers(len(items), size=count).tolist(),
        items[:count] + 0.02 * rng.standard_normal((count, 64), np.float32),
    )
    seconds = np.array([timed(partial(igw.upsert, [id_], row[None]))[1] for id_, row in zip(ids, fresh, strict=True)])
    ratio = seconds.mean() / np.median(pooled(times[next(iter(contenders))]))
    table(
        ["", "mean", "longest", "mean / a decision"],
        [[f"{count:,} upserts", duration(seconds.mean()), duration(seconds.max()), figure(ratio)]],
    )

    report_storage(igw, out / "model")


def report_storage(bandit: wb.Bandit, folder: Path) -> None:
    steps: dict[str, Callable[[], object]] = {
        "save": partial(bandit.save, folder),
        "save again": partial(bandit.save, folder),
        "load": partial(wb.Bandit.load, folder),
        "load, verify=False": partial(wb.Bandit.load, folder, verify=False),
    }
    table(steps, [[duration(timed(step)[1]) for step in steps.values()]])
    shutil.rmtree(folder)


def largest(data: Path, out: Path) -> None:
    report_builds(clustered(out, 2_812_281, 800), ["spanner-greedy", "spanner-igw"], with_faiss=False)


def scaling(data: Path, out: Path) -> None:
    rows, lines = [], {}
    for count in (10**4, 10**5, 10**6, 3 * 10**6, 10**7):
        path = clustered(out, count, 50)
        (seconds, _), peak = footprint(build_wideband, path, "spanner-igw")
        medians = latencies(path)
        rows.append([f"{count:,}", *map(duration, medians.values()), duration(seconds), f"{figure(peak / 1e6)} MB"])
        lines[count] = medians
    table(["K", *medians, "spanner-igw's build", "its peak memory"], rows)
    plot(lines, out / "latency.svg")


def latencies(path: Path) -> dict[str, float]:
    items, catalog = np.load(path), wb.Catalog(path)
    users, flat = Users(items), peers.faiss_index(items, "Flat")
    bandits = {
        name: users.train(wb.Bandit(catalog, CONTEXT_DIM, policy=name), 1000)
        for name in ("spanner-igw", "spanner-greedy")
    }
    contenders: Contenders = {
        **{name: each(users.contexts, bandit.decide) for name, bandit in bandits.items()},
        "NumPy": each(users.wanted, lambda query: (items @ query).argmax()),
        "FAISS flat": each(users.wanted, lambda query: flat.search(query[None], 1)),
    }
    return {
        name: float(np.median(pooled(times))) for name, times in race(contenders, turns=5, turn_seconds=0.2).items()
    }


def plot(lines: dict[int, dict[str, float]], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams["svg.fonttype"] = "none"
    chart = Figure(figsize=(7, 4.2), layout="constrained")
    axes: Any = chart.subplots()
    for name in next(iter(lines.values())):
        axes.loglog(list(lines), [1e3 * medians[name] for medians in lines.values()], "o-", label=name)
    axes.set(xlabel="actions, with d = 50", ylabel="median milliseconds per call")
    axes.grid(alpha=0.2)
    axes.legend()
    chart.savefig(path, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    parts = (
        {part.__name__: part for part in (small, large, million, largest, scaling)}
        | real_requests.PARTS
        | inputs.PARTS
        | indexes.PARTS
    )
    parts[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
