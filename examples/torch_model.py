"""A PyTorch network as the bandit's model. It maps a context to g, and `embedding @ g` predicts the reward."""

import numpy as np
import torch
import wideband as wb
from numpy.typing import NDArray

DIM, CONTEXT_DIM, BATCH = 8, 6, 16


class Network:
    def __init__(self) -> None:
        self.layers = torch.nn.Sequential(torch.nn.Linear(CONTEXT_DIM, 64), torch.nn.ReLU(), torch.nn.Linear(64, DIM))
        self.optimizer = torch.optim.Adam(self.layers.parameters(), lr=0.01)
        self.waiting: list[tuple[NDArray[np.float32], NDArray[np.float32], float]] = []

    def predict(self, context: NDArray[np.float32]) -> object:
        with torch.no_grad():
            return self.layers(torch.from_numpy(context))

    def learn(self, context: NDArray[np.float32], embedding: NDArray[np.float32], reward: float) -> None:
        self.waiting.append((context, embedding, reward))
        if len(self.waiting) == BATCH:
            contexts, embeddings, rewards = (
                torch.tensor(np.array(part, np.float32)) for part in zip(*self.waiting, strict=True)
            )
            self.optimizer.zero_grad()
            ((self.layers(contexts) * embeddings).sum(dim=1) - rewards).square().mean().backward()
            self.optimizer.step()
            self.waiting.clear()


def main(rounds: int = 4000) -> list[float]:
    """Returns the mean reward of each quarter of the rounds."""
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    items = rng.normal(size=(5000, DIM))
    items /= np.linalg.norm(items, axis=1, keepdims=True)
    taste = rng.normal(size=(DIM, CONTEXT_DIM))

    bandit = wb.Bandit(wb.Catalog(items), CONTEXT_DIM, model=Network(), reward_range=(-1, 1))
    rewards = []
    for context in rng.normal(size=(rounds, CONTEXT_DIM)):
        decision = bandit.decide(context)
        wanted = np.tanh(taste @ context)
        rewards.append(float(items[decision.action] @ wanted / np.sqrt(DIM)))
        bandit.learn(decision, rewards[-1])
    return [float(quarter.mean()) for quarter in np.array_split(rewards, 4)]


if __name__ == "__main__":
    print("mean reward by quarter:", np.round(main(), 2))
