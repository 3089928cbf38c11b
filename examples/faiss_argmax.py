"""A FAISS index as the action space. The bandit reaches the items only through its searches.

A `wb.Catalog` is far quicker. This is for an index that must stay where it is.
"""

import faiss
import numpy as np
import wideband as wb
from numpy.typing import NDArray

DIM = 6


class FaissSpace:
    uses_context = False

    def __init__(self, index: faiss.Index) -> None:
        self.index = index
        self.dim: int = index.d

    def top_k(self, theta: NDArray[np.float64], k: int, context: object) -> list[int]:
        _, rows = self.index.search(theta[None].astype(np.float32), k)
        return list(rows[0])

    def argmax(self, theta: NDArray[np.float64], context: object) -> int:
        return self.top_k(theta, 1, context)[0]

    def embedding(self, action: int, context: object) -> object:
        return self.index.reconstruct(action)


def main(rounds: int = 1200) -> list[float]:
    """Returns the mean reward of each quarter of the rounds."""
    rng = np.random.default_rng(0)
    items = rng.normal(size=(2000, DIM)).astype(np.float32)
    faiss.normalize_L2(items)
    index = faiss.IndexFlatIP(DIM)
    index.add(items)

    bandit = wb.Bandit(FaissSpace(index), context_dim=DIM, reward_range=(-1, 1))
    rewards = []
    for context in rng.normal(size=(rounds, DIM)):
        decision = bandit.decide(context)
        rewards.append(float(items[decision.action] @ context / np.linalg.norm(context)))
        bandit.learn(decision, rewards[-1])
    return [float(quarter.mean()) for quarter in np.array_split(rewards, 4)]


if __name__ == "__main__":
    print("mean reward by quarter:", np.round(main(), 2))
