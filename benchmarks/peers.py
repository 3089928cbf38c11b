"""FAISS and Vowpal Wabbit, set up as their users would."""

from collections.abc import Callable, Iterable
from typing import Any

import faiss
import numpy as np
import vowpalwabbit
from numpy.typing import NDArray
from worlds import BLOCK, Floats

Search = Callable[[Floats], NDArray[np.int64]]
RECALL = 0.95


def faiss_index(items: Floats, recipe: str) -> Any:
    index = faiss.index_factory(items.shape[1], recipe, faiss.METRIC_INNER_PRODUCT)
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
