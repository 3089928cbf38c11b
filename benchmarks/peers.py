"""FAISS and Vowpal Wabbit, set up as their users would."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import faiss
import numpy as np
import vowpalwabbit
from numpy.typing import NDArray
from timing import timed
from worlds import BLOCK, Floats

Search = Callable[[Floats], NDArray[np.int64]]
RECALL = 0.95


def faiss_index(items: Floats, recipe: str, centroids: Any = None) -> Any:
    index = faiss.index_factory(items.shape[1], recipe, faiss.METRIC_INNER_PRODUCT)
    if centroids is not None:
        faiss.extract_index_ivf(index).quantizer.add(centroids)
    index.train(np.array(items[:: max(1, len(items) // 30_000)]))
    for start in range(0, len(items), BLOCK):
        index.add(items[start : start + BLOCK])
    return index


def recall(search: Search, queries: Floats, truth: NDArray[np.int64]) -> float:
    return float(np.mean([np.isin(best, search(query)).mean() for query, best in zip(queries, truth, strict=True)]))


def cheapest(settings: Iterable[tuple[str, Search]], queries: Floats, truth: NDArray[np.int64]) -> tuple[str, Search]:
    """The first setting that reaches the recall, or else the last, named with the recall that it reaches."""
    for name, search in settings:
        found = recall(search, queries, truth)
        last = f"{name}, recall {found:.3f}", search
        if found >= RECALL:
            break
    return last


def _probes(index: Any, recipe: str, lists: int) -> Iterator[tuple[str, Search]]:
    # Mode 1 shares one query's lists between the threads. The fast-scan indexes do that by themselves.
    faiss.extract_index_ivf(index).parallel_mode = 0 if "fs" in recipe else 1
    for probes in np.unique(np.geomspace(1, lists, 50).astype(int)):
        faiss.extract_index_ivf(index).nprobe = int(probes)
        yield f"FAISS {recipe}, {probes} lists", lambda query: index.search(query[None], 5)[1][0]


def _fit_rescoring(index: Any, lists: int, queries: Floats, truth: NDArray[np.int64]) -> None:
    """Rescores just enough candidates that the codes themselves lose little recall."""
    faiss.extract_index_ivf(index).nprobe = lists
    for factor in (10, 20, 50, 100, 200, 500):
        index.k_factor = factor
        if recall(lambda query: index.search(query[None], 5)[1][0], queries, truth) >= 0.99:
            break


def faiss_approximate(items: Floats, queries: Floats, truth: NDArray[np.int64]) -> Iterator[tuple[str, Search]]:
    """Three inverted-file indexes over one clustering, each at the fewest lists that reach the recall."""
    lists, dim = 2048, items.shape[1]
    kmeans = faiss.Kmeans(dim, lists, niter=8, spherical=True, max_points_per_centroid=48)
    _, clustering = timed(lambda: kmeans.train(np.array(items[:: max(1, len(items) // (48 * lists))])))
    for recipe in (f"IVF{lists},Flat", f"IVF{lists},SQ8", f"IVF{lists},PQ{dim // 2}x4fs,RFlat"):
        index, seconds = timed(partial(faiss_index, items, recipe, kmeans.centroids))
        if "RFlat" in recipe:
            _fit_rescoring(index, lists, queries, truth)
        name, search = cheapest(_probes(index, recipe, lists), queries, truth)
        yield f"{name}, built in {clustering + seconds:.0f} s", search


def vowpal_wabbit(items: Floats, context: Floats) -> Callable[[int], object]:
    """One prediction on examples that are parsed already. The bilinear model is `-q sa`."""

    def features(values: Floats) -> str:
        return " ".join(f"{index}:{value:.5f}" for index, value in enumerate(values))

    options = f"--cb_explore_adf --squarecb --large_action_space --max_actions {items.shape[1]} -q sa --quiet"
    workspace = vowpalwabbit.Workspace(options)
    lines = [f"shared |s {features(context)}", *(f"|a {features(item)}" for item in items)]
    workspace.learn([lines[0], f"0:-1:0.5 {lines[1]}", *lines[2:20]])
    examples = workspace.parse(lines)
    return lambda _: workspace.predict(examples)
