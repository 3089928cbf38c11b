"""A recommendation world, as `make_worlds.py` writes it."""

from pathlib import Path

import numpy as np

VISITS_PER_USER, MOST_VISITS = 20, 60_000
SEEDS = (1, 2, 3)


class World:
    """With +new, all users have one context and differ only by id. With +cold, a third of the items have no past."""

    def __init__(self, folder: Path, name: str) -> None:
        self.name, arrays = name, np.load(folder / f"{name.split('+')[0]}.npz")
        self.actions, self.contexts = arrays["actions"], arrays["contexts"]
        self.history_starts, self.history = arrays["history_starts"], arrays["history"]
        self.likes_starts, self.likes = arrays["likes_starts"], arrays["likes"]
        self.past_starts, self.past = arrays["past_starts"], arrays["past"]
        self.is_new = name.endswith("+new")
        if self.is_new:
            self.contexts = np.tile(self.contexts.mean(axis=0), (len(self.contexts), 1))
        self._best: dict[int, np.ndarray] = {}

    def visits(self, seed: int) -> np.ndarray:
        users = len(self.contexts)
        return np.random.default_rng(seed).integers(users, size=min(VISITS_PER_USER * users, MOST_VISITS))

    def best(self, count: int) -> np.ndarray:
        """Each user's best items by vector search, best first, leaving out their history."""
        if count not in self._best:
            self._best[count] = np.empty((len(self.contexts), count), np.int64)
            for user, seen in enumerate(self.seen()):
                scores = self.actions @ self.contexts[user]
                scores[seen] = -np.inf
                rows = np.argpartition(-scores, count)[:count]
                self._best[count][user] = rows[np.argsort(-scores[rows])]
        return self._best[count]

    def interactions(self) -> tuple[np.ndarray, np.ndarray]:
        """The users and items of the table that the operator holds on the first day. It never has a user's likes.

        The past users, numbered after those who are played, are in it where the embeddings were made from them.
        The histories are in it unless the users are newcomers.
        """
        parts = [] if self.is_new else [(0, self.history_starts, self.history)]
        parts += [(len(self.contexts), self.past_starts, self.past)] if "factors" in self.name else []
        runs = [first + np.repeat(np.arange(len(starts) - 1), np.diff(starts)) for first, starts, _ in parts]
        users, items = np.concatenate(runs), np.concatenate([items for *_, items in parts])
        kept = items % 3 > 0 if self.name.endswith("+cold") else slice(None)
        return users[kept], items[kept]

    def seen(self) -> list[list[int]]:
        return [rows.tolist() for rows in np.split(self.history, self.history_starts[1:-1])]

    def liked(self) -> list[set[int]]:
        return [set(rows.tolist()) for rows in np.split(self.likes, self.likes_starts[1:-1])]
