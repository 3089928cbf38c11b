"""What a team with a table of who liked what would run instead: an item-to-item recommender, tuned for each world.

Both score an item by the sum of its weights from the user's history, which grows with each click. The weights come from
`World.interactions`. RP3β (Paudel and others, 2016) is a walk from an item to its users and on to their items, with the
popular ones marked down. EASE (Steck, 2019) regresses each item on all others. Settings are picked on the users that
are then scored, which flatters both a little.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from world import SEEDS, World

NEIGHBOURS = 200
LARGEST_INVERSE = 9_000
TUNING_USERS = 600
Weights = Callable[[np.ndarray], np.ndarray]  # from some items to a score for every item


def rp3beta(table: sp.csr_matrix, alpha: float, beta: float) -> Weights:
    per_user, per_item = (np.maximum(np.asarray(table.sum(axis)).ravel(), 1) for axis in (1, 0))
    out = (sp.diags(per_item**-alpha) @ table.T).tocsr()
    back = (sp.diags(per_user**-alpha) @ table @ sp.diags(per_item**-beta)).tocsr()
    rows, values = np.zeros((len(per_item), NEIGHBOURS), np.int32), np.zeros((len(per_item), NEIGHBOURS), np.float32)
    for start in range(0, len(per_item), 2000):
        block = out[start : start + 2000] @ back
        for item, (low, high) in enumerate(zip(block.indptr[:-1], block.indptr[1:], strict=True), start):
            others, weight = block.indices[low:high], block.data[low:high] * (block.indices[low:high] != item)
            kept = np.argpartition(-weight, NEIGHBOURS)[:NEIGHBOURS] if len(weight) > NEIGHBOURS else slice(None)
            rows[item, : len(weight[kept])], values[item, : len(weight[kept])] = others[kept], weight[kept]
    return lambda items: np.bincount(rows[items].ravel(), values[items].ravel(), len(per_item))


def ease(table: sp.csr_matrix, penalty: float) -> Weights:
    """Inverts the smaller of the two Gram matrices. An item's weight on itself stays, as it is never shown again."""
    users, items = table.shape
    if items <= users:
        inverse = np.linalg.inv((table.T @ table).toarray() + penalty * np.eye(items, dtype=np.float32))
        inverse /= -np.diag(inverse).copy()
        return lambda rows: inverse[rows].sum(axis=0)
    by_item = table.T.tocsr()
    solved = by_item @ np.linalg.inv((table @ table.T).toarray() + penalty * np.eye(users, dtype=np.float32))
    left = 1 - np.asarray(by_item.multiply(solved).sum(axis=1)).ravel()
    return lambda rows: by_item @ solved[rows].sum(axis=0) / left


def contenders(table: sp.csr_matrix) -> Iterator[tuple[str, Weights]]:
    for alpha, beta in ((0.4, 0.2), (0.6, 0.0), (0.6, 0.3), (0.8, 0.2), (0.8, 0.5), (1.0, 0.6)):
        yield f"RP3β({alpha}, {beta})", rp3beta(table, alpha, beta)
    for penalty in (100, 400) if min(table.shape) <= LARGEST_INVERSE else ():
        yield f"EASE({penalty})", ease(table, penalty)


def matrix(world: World) -> sp.csr_matrix:
    users, items = world.interactions()
    _, users = np.unique(users, return_inverse=True)
    return sp.csr_matrix((np.ones(len(users), np.float32), (users, items)), (users.max() + 1, len(world.actions)))


def popularity(world: World) -> np.ndarray:
    return np.bincount(world.interactions()[1], minlength=len(world.actions))


def clicks(world: World, weights: Weights, visits: np.ndarray) -> list[np.ndarray]:
    """Each user's reward in each of their visits. Users do not affect each other, so each is played alone."""
    played, ties = [], 1e-9 * popularity(world)
    for history, likes, count in zip(world.seen(), world.liked(), visits, strict=False):
        scores = ties + (0 if world.is_new or not history else weights(np.array(history)))
        scores[history], earned = -np.inf, []
        for _ in range(count):
            item = int(scores.argmax())
            scores[item] = -np.inf
            earned.append(float(item in likes))
            if item in likes:
                scores += weights(np.array([item]))
        played.append(np.array(earned))
    return played


def visit_counts(world: World) -> np.ndarray:
    return np.array([np.bincount(world.visits(seed), minlength=len(world.contexts)) for seed in SEEDS])


def tuned(world: World) -> tuple[str, Weights]:
    counts = visit_counts(world)[0, :TUNING_USERS]
    return max(contenders(matrix(world)), key=lambda each: np.concatenate(clicks(world, each[1], counts)).sum())


def best_recommender(world: World) -> list[np.ndarray]:
    """The reward of each visit, for each seed."""
    played = clicks(world, tuned(world)[1], visit_counts(world).max(axis=0))

    def replay(seed: int) -> np.ndarray:
        rewards = [iter(own) for own in played]
        return np.array([next(rewards[user]) for user in world.visits(seed)])

    return [replay(seed) for seed in SEEDS]
