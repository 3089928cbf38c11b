import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import wideband as wb

RNG = np.random.default_rng(0)
ITEMS = RNG.normal(size=(500, 6)).astype(np.float32)
G = RNG.normal(size=6).astype(np.float32)


def test_top_k_and_spanner_agree_with_numpy():
    catalog = pickle.loads(pickle.dumps(wb.Catalog(ITEMS, ids=range(1000, 1500))))
    rows, scores = catalog.top_k(G, 7)
    assert rows.tolist() == np.argsort(-ITEMS @ G)[:7].tolist() and scores == pytest.approx(ITEMS[rows] @ G, rel=1e-5)
    assert (catalog.top_k([G, -G], 7)[0] == [rows, np.argsort(ITEMS @ G)[:7]]).all()
    assert (catalog.approximate(1.0).top_k(G, 7)[0] == rows).all()
    assert np.abs(ITEMS @ np.linalg.inv(ITEMS[catalog.spanner(c=1.1)])).max() <= 1.1 + 1e-4
    assert (len(catalog), catalog.dim, catalog.ids[0], repr(catalog)) == (500, 6, 1000, "Catalog(500 actions, dim=6)")


def test_distributions_follow_their_formulas():
    catalog, gaps = wb.Catalog(ITEMS), (ITEMS @ G).max() - ITEMS @ G
    igw = pickle.loads(pickle.dumps(wb.SpannerIGW(gamma=1e3))).distribution(catalog, G, seed=1)
    assert igw.support[0] == gaps.argmin() and set(igw.support) == {gaps.argmin(), *igw.spanner}
    assert igw.support_probabilities[1:] == pytest.approx(
        1 / (len(igw.support) + 1e3 / 24 * gaps[igw.support[1:]]), rel=1e-4
    )
    squarecb = wb.SquareCB(gamma=50).distribution(catalog, G)
    assert squarecb.support_probabilities[1:] == pytest.approx(1 / (500 + 50 * gaps[squarecb.support[1:]]), rel=1e-4)
    assert wb.SpannerGreedy(epsilon=0.3).distribution(catalog, G).support_probabilities[-1] == pytest.approx(0.3 / 6)
    assert wb.EpsilonGreedy(epsilon=0.5).distribution(catalog, G).support_probabilities[0] == pytest.approx(0.501)
    assert wb.Greedy().distribution(catalog, G).support.tolist() == [gaps.argmin()]


EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
SPACES = [
    wb.Ball(3),
    wb.Box([0, -1], [1, 1]),
    wb.Subsets(5, 2),
    wb.SpanningTrees(EDGES),
    wb.Assignments(3),
    wb.Matchings(EDGES),
]


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_each_built_in_space_is_learned(space):
    weights = np.random.default_rng(1).normal(size=space.dim)
    bandit = wb.Bandit(pickle.loads(pickle.dumps(space)), 0, model="linear", reward_range=(-9, 9))
    for _ in range(150):
        decision = wb.Decision.from_json(bandit.decide([]).to_json())
        bandit.learn(decision, space.embedding(decision.action) @ weights)
    learned = pickle.loads(pickle.dumps(bandit)).decide([], explore_slots=0).action
    assert learned == pytest.approx(space.argmax(weights), abs=0.02)


class Mishap(Exception):
    pass


class Fragile:
    """Both a model and an action space, whose named method fails."""

    dim, failing, bandit = 6, None, None

    def check(self, method):
        if self.failing == method:
            raise Mishap(method)

    def predict(self, context):
        self.check("predict")
        return self.bandit.decide(context) if self.failing == "re-enter" else list(G)

    def learn(self, context, embedding, reward):
        self.check("learn")

    def argmax(self, theta, context):
        self.check("argmax")
        return (ITEMS @ theta).argmax()

    def embedding(self, action, context):
        self.check("embedding")
        return ITEMS[action]


@pytest.mark.parametrize("method", ["predict", "learn", "argmax", "embedding"])
def test_an_exception_in_a_callback_comes_out_as_itself(method):
    parts = Fragile()
    bandit = wb.Bandit(parts, 1, model=parts)
    parts.failing = method
    with pytest.raises(Mishap, match=method):
        bandit.learn(bandit.decide([1]), 1)
    parts.failing = None
    bandit.learn(bandit.decide([1]), 1)
    assert bandit.updates == 1 and bandit.decide([1], explore_slots=0).action == (ITEMS @ G).argmax()


def test_a_callback_that_calls_its_bandit_gets_an_error_and_no_deadlock():
    parts = Fragile()
    parts.bandit, parts.failing = wb.Bandit(ITEMS, 1, model=parts), "re-enter"
    with pytest.raises(RuntimeError, match="from its own model"):
        parts.bandit.decide([1])


def test_own_parts_are_pickled_and_must_be_given_to_load(tmp_path):
    bandit = wb.Bandit(Fragile(), 1, model=Fragile())
    bandit.save(tmp_path)
    with pytest.raises(ValueError, match="your own model"):
        wb.Bandit.load(tmp_path)
    copies = [wb.Bandit.load(tmp_path, model=Fragile(), space=Fragile()), pickle.loads(pickle.dumps(bandit))]
    assert [each.decide([1]) for each in copies] == [bandit.decide([1])] * 2


def test_embeddings():
    embeddings, directions = wb.embed_svd(ITEMS, 2)
    assert np.abs(directions) == pytest.approx(np.abs(np.linalg.svd(ITEMS)[2][:2]), abs=1e-3)
    assert np.linalg.norm(embeddings, axis=1).max() == pytest.approx(1)
    catalog = wb.embed_hellinger([[1, 2], [1, 2], [7, 9]], 1)
    assert catalog.ids == [1, 2, 7, 9] and catalog.embeddings[:, 0] * catalog.embeddings[0] == pytest.approx(
        [1, 1, -1, -1], abs=1e-4
    )


def test_files_are_read_learned_and_evaluated(tmp_path):
    (tmp_path / "items.csv").write_text("SKU;x;y\na;1,5;0\nb;0;2\n")
    (tmp_path / "log.csv").write_text(
        "country,shown,paid,p\n" + "DE,a,1,0.25\nDE,b,0,0.75\nDE,b,0,0.75\nDE,b,0,0.75\n" * 100
    )
    catalog = wb.Catalog(tmp_path / "items.csv", id_column="sku")
    assert catalog.ids == ["a", "b"] and catalog.embeddings.tolist() == [[1.5, 0], [0, 2]]
    columns = {
        "action_column": "shown",
        "reward_column": "paid",
        "probability_column": "p",
        "context_columns": "country",
    }
    bandit = wb.Bandit(catalog, 16)
    assert bandit.learn_log(tmp_path / "log.csv", **columns) == 400
    assert wb.evaluate(tmp_path / "log.csv", "uniform", **columns).estimates["ips"].value == pytest.approx(0.5)
    from_file = wb.evaluate(tmp_path / "log.csv", bandit, **columns)
    assert from_file.estimates["snips"].value > 0.8
    assert wb.evaluate(wb.read_log(tmp_path / "log.csv", bandit, **columns), bandit) == from_file
    with pytest.raises(ValueError, match="colour"):
        wb.Catalog(tmp_path / "items.csv", colour="red")


@pytest.mark.parametrize("memory_map", [False, True])
def test_a_file_may_change_unless_it_was_mapped_on_request(tmp_path, memory_map):
    items, path = np.random.default_rng(0).standard_normal((1 << 18, 64), np.float32), tmp_path / "items.npy"
    np.save(path, items)
    catalog = wb.Catalog(path, memory_map=memory_map)
    if sys.platform == "linux":
        assert (str(path) in Path("/proc/self/maps").read_text()) == memory_map
    if not memory_map:
        np.save(path, items[:1])
    assert catalog.top_k(items[3], 1)[0] == (items @ items[3]).argmax()


def test_an_index_that_finds_its_own_share():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(50, 16))[rng.integers(50, size=5000)] + 0.4 * rng.normal(size=(5000, 16))
    exact = wb.Catalog(rows)
    indexed = pickle.loads(pickle.dumps(exact.approximate(recall=0.95)))
    queries = rows[:200] + 0.2 * rng.normal(size=(200, 16))
    pairs = zip(exact.top_k(queries, 10)[0], indexed.top_k(queries, 10)[0], strict=True)
    assert np.mean([np.isin(best, found) for best, found in pairs]) >= 0.95
    index = wb.Bandit(indexed, prior="identity").index_recall
    assert index["target"] == 0.95 and index["share"] < 0.2 and wb.Bandit(exact, 2).index_recall is None
    with pytest.raises(ValueError, match="not both"):
        exact.approximate(0.1, recall=0.9)
