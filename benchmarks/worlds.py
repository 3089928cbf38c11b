"""Catalogs, and trained models to query them with."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import wideband as wb
from numpy.typing import NDArray

Floats = NDArray[np.float32]
CONTEXT_DIM = 512
BLOCK = 50_000


def clustered(folder: Path, count: int, dim: int) -> Path:
    """A catalog like learned embeddings: topics of unequal size, a decaying spectrum and unequal lengths."""
    path = folder / f"clustered-{count}x{dim}.npy"
    if not path.exists():
        rng, topics = np.random.default_rng(0), 5000
        centres, popularity = rng.standard_normal((topics, dim), np.float32), 1 / np.arange(20, topics + 20)
        spectrum = (np.arange(dim, dtype=np.float32) + 4) ** -0.5
        rows = np.lib.format.open_memmap(path.with_suffix(".part"), "w+", np.float32, (count, dim))
        for block in np.split(rows, range(BLOCK, count, BLOCK)):
            near = centres[rng.choice(topics, len(block), p=popularity / popularity.sum())]
            points = (near + 0.8 * rng.standard_normal(block.shape, np.float32)) * spectrum
            block[:] = points * (rng.lognormal(0, 0.1, (len(block), 1)) / np.linalg.norm(points, axis=1, keepdims=True))
        rows.flush()
        path.with_suffix(".part").rename(path)
    return path


class Users:
    """Each wants one item, and has a context that is a noisy linear view of it."""

    def __init__(self, items: Floats, count: int = 4000) -> None:
        rng, self.items = np.random.default_rng(1), items
        self.wanted = np.array(items[rng.integers(len(items), size=count)])
        views = self.wanted @ rng.standard_normal((items.shape[1], CONTEXT_DIM), np.float32)
        self.contexts: Floats = views + views.std() * rng.standard_normal(views.shape, np.float32)

    def train(self, bandit: wb.Bandit, rounds: int = 2000) -> wb.Bandit:
        """A user clicks on an item that is close to the one that they want."""
        for start in range(0, rounds, 50):
            decisions = bandit.decide_batch(self.contexts[start : start + 50])
            shown, wanted = self.items[[decision.action for decision in decisions]], self.wanted[start : start + 50]
            cosines = (shown * wanted).sum(axis=1) / np.linalg.norm(shown, axis=1) / np.linalg.norm(wanted, axis=1)
            bandit.learn_batch(decisions, cosines > 0.25)
        return bandit


class Ridge:
    """A model that is trained outside the bandit, so that the peers can be given the very same queries."""

    def __init__(self, users: Users) -> None:
        gram = users.contexts.T @ users.contexts
        gram += np.eye(CONTEXT_DIM, dtype=np.float32) * gram.diagonal().mean() / 10
        self.weights: Floats = np.linalg.solve(gram, users.contexts.T @ (users.wanted - users.wanted.mean(axis=0)))

    def predict(self, context: Floats) -> Floats:
        # Not through BLAS, whose threads would go on spinning beside the scan.
        return np.asarray(np.einsum("...m,md->...d", context, self.weights))

    def learn(self, context: Floats, embedding: Floats, reward: float) -> None:
        raise NotImplementedError("it is already trained")


def exploring(bandit: wb.Bandit, contexts: Floats, **options: Any) -> str:
    """The share of decisions that show something other than the greedy choice."""
    decisions, k = bandit.decide_batch(contexts, **options), options.get("k", 1)
    return f"{np.mean([1 - np.prod(decision.support_probabilities[:k]) for decision in decisions]):.1%}"


def sentence_vectors(data: Path) -> Floats:
    """The contexts of `cloze-14031` with their two halves added, centred and scaled to length 1."""
    contexts = np.load(data / "cloze-14031/contexts.npy", mmap_mode="r")
    vectors: Floats = contexts[:, :256] + contexts[:, 256:]
    vectors -= vectors.mean(axis=0)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors


def play_slates(bandit: wb.Bandit, items: Floats, contexts: Floats) -> Iterator[tuple[wb.Decision, list[float]]]:
    """Each slate of ten with its clicks, once it is learned. Clicks follow the cosine and each item's own quality."""
    rng = np.random.default_rng(0)
    quality, lengths = 0.5 * rng.normal(size=len(items)), np.linalg.norm(items, axis=1)
    for context in contexts:
        decision = bandit.decide(context, k=10)
        shown = np.array(decision.actions)
        cosines = items[shown] @ context / lengths[shown] / np.linalg.norm(context)
        rewards = (rng.random(10) < 1 / (1 + np.exp(6 - 6 * cosines - quality[shown]))).astype(float).tolist()
        bandit.learn(decision, rewards)
        yield decision, rewards
