"""The approximate index beside the ones that users run: FAISS's HNSW, and ScaNN. Each part prints Markdown.

wideband's times are whole slates of ten by the trained default. The peers only search, each at the cheapest setting
that finds 95% of the exact top ten.
"""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import faiss
import numpy as np
import peers
import wideband as wb
from numpy.typing import NDArray
from real_requests import Call, in_turn
from timing import duration, figure, pooled, race, table, timed
from worlds import Floats, clustered, play_slates, sentence_vectors

K, ROUNDS, CHECKED = 10, 10_000, 500
TENTH = {"shelf": "0"}


@dataclass
class Built:
    seconds: float
    size: int
    # From whether to keep to a tenth of the rows, to searches from the cheapest up.
    settings: Callable[[bool], Iterator[tuple[str, peers.Search]]]


def saved_size(save: Callable[[str], object]) -> int:
    with tempfile.TemporaryDirectory() as folder:
        save(folder)
        return sum(path.stat().st_size for path in Path(folder).iterdir())


def steps(least: int, most: int) -> list[int]:
    return [int(step) for step in np.unique(np.geomspace(least, most, 40).astype(int))]


def hnsw(items: Floats, cache: Path) -> Built:
    """It takes minutes to build, so it is kept."""
    if not cache.exists():
        index, seconds = timed(partial(peers.faiss_index, items, "HNSW32,SQ8"))
        cache.with_suffix(".seconds").write_text(str(seconds))
        faiss.write_index(index, str(cache))
    index, bitmap = faiss.read_index(str(cache)), np.packbits(np.arange(len(items)) % 10 == 0, bitorder="little")
    selector = faiss.IDSelectorBitmap(bitmap)

    def search(parameters: Any, query: Floats) -> NDArray[np.int64]:
        return np.asarray(index.search(query[None], K, params=parameters)[1][0])

    def settings(is_filtered: bool) -> Iterator[tuple[str, peers.Search]]:
        for beam in steps(K, 3000):
            parameters = faiss.SearchParametersHNSW(efSearch=beam, sel=selector if is_filtered else None)
            yield f"efSearch {beam}", partial(search, parameters)

    return Built(float(cache.with_suffix(".seconds").read_text()), cache.stat().st_size, settings)


def scann_tree(items: Floats) -> Built:
    """The configuration that its documentation advises, with spilling. It has no filters, so it fetches more."""
    import scann

    leaves = 2 * int(len(items) ** 0.5)
    builder = scann.scann_ops_pybind.builder(items, K, "dot_product")
    builder = builder.tree(leaves, leaves // 20, min(len(items), 50 * leaves), soar_lambda=1.5, overretrieve_factor=1.2)
    searcher, seconds = timed(builder.score_ah(2, anisotropic_quantization_threshold=0.2).reorder(100).build)

    def search(leaves: int, is_filtered: bool, query: Floats) -> NDArray[np.int64]:
        wanted = 16 * K if is_filtered else K
        rows = searcher.search(query, wanted, max(100, 4 * wanted, leaves), leaves)[0]
        return np.asarray(rows[rows % 10 == 0][:K] if is_filtered else rows)

    def settings(is_filtered: bool) -> Iterator[tuple[str, peers.Search]]:
        return ((f"{count} leaves", partial(search, count, is_filtered)) for count in steps(1, leaves))

    return Built(seconds, saved_size(searcher.serialize), settings)


def trained(items: Floats, contexts: Floats) -> tuple[wb.Bandit, wb.Bandit, float]:
    """The default behind an index, its twin with the exact search, and the seconds to build the first."""
    catalog = wb.Catalog(items, attributes={"shelf": [str(row % 10) for row in range(len(items))]})
    bandit, seconds = timed(lambda: wb.Bandit(catalog.approximate(recall=peers.RECALL), prior="identity"))
    exact = wb.Bandit(catalog, prior="identity")
    for decision, rewards in play_slates(bandit, items, contexts[-ROUNDS:]):
        exact.learn(decision, rewards)
    return bandit, exact, seconds


def compare(title: str, items: Floats, contexts: Floats, cache: Path) -> Call:
    """Returns an unfiltered decision."""
    bandit, exact, seconds = trained(items, contexts)
    rivals = {"FAISS HNSW": hnsw(items, cache), "ScaNN": scann_tree(items)}
    queries, live = contexts[:CHECKED], contexts[: len(contexts) - ROUNDS]
    rows = [["wideband", duration(seconds), figure(saved_size(bandit.save) / 1e6)]]
    rows += [[name, duration(built.seconds), figure(built.size / 1e6)] for name, built in rivals.items()]
    print(f"{title}. {bandit.index_recall}\n")
    table(["", "build", "saved, MB"], rows)

    def each(work: Callable[[Floats], object]) -> Call:
        return in_turn(len(live), lambda at: work(live[at]))

    for where in (None, TENTH):
        step = 10 if where else 1
        truth = step * wb.Catalog(items[::step]).top_k(queries, K)[0]
        tops = ([one.rank(query, k=K, where=where).actions for one in (exact, bandit)] for query in queries)
        found = [np.isin(best, ours) for best, ours in tops]
        contenders = {f"wideband, recall {np.mean(found):.3f}": each(partial(bandit.decide, k=K, where=where))}
        for name, built in rivals.items():
            setting, search = peers.cheapest(built.settings(bool(where)), queries, truth)
            contenders[f"{name}, {setting}"] = each(search)
        contenders["wideband, exact"] = each(partial(exact.decide, k=K, where=where))
        times = {name: pooled(turns) for name, turns in race(contenders, turns=20, turn_seconds=0.1, pause=0).items()}
        unit = np.median(list(times.values())[1])
        lines = (
            [name, *map(duration, np.quantile(taken, [0.5, 0.99])), figure(np.median(taken) / unit)]
            for name, taken in times.items()
        )
        table(["a tenth eligible" if where else "no filter", "median", "p99", "median / HNSW"], lines)
    return each(partial(bandit.decide, k=K))


def sentences(data: Path, out: Path) -> None:
    vectors = sentence_vectors(data)
    decisions = {
        f"{count:,}": compare(f"{count:,} × 256", vectors[:count], vectors[400_000:], out / f"sentences-{count}.hnsw")
        for count in (40_000, 400_000)
    }
    small, large = (np.median(pooled(turns)) for turns in race(decisions, turns=20, pause=0).values())
    print(f"Ten times the catalog takes {figure(large / small)} times as long.\n")


def factors(data: Path, out: Path) -> None:
    rng, rows = np.random.default_rng(0), np.load(clustered(out, 450_000, 64))
    items = rows[:400_000] * rng.lognormal(0, 0.6, (400_000, 1)).astype(np.float32)
    compare("400,000 × 64 with a long tail of lengths", items, rows[400_000:], out / "factors.hnsw")


PARTS = {part.__name__: part for part in (sentences, factors)}
