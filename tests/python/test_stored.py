"""What users stored with a release. It must open for ever, so these inputs never change."""

import pickle

import pytest
import wideband as wb
from command import ROOT, result

RECORD = """{"version":1,"id":"0-0","context":[1.0,0.0],"actions":["a"],"probabilities":[0.5],"support":["a","b"],
"support_probabilities":[0.5,0.5],"rewards":[1.0],"embeddings":[[1.0,0.0]],"catalog":"00000000000000ff"}"""
CONFIG = """{"policy": {"name": "spanner-igw", "gamma": 1e6, "rule": "practical", "rebuild": false},
"model": "bilinear", "recipe": "paper", "loss": null, "learning_rate": 0.03, "action_bias": false,
"reward_range": [0.0, 1.0], "horizon": null, "regret_bound": null, "seed": 0}"""


def test_version_1_pickles_and_records():
    stored = pickle.loads((ROOT / "tests/python/fixtures/v1.pickle").read_bytes())
    stored["bandit"].learn(stored["decision"], 1)
    stored["bandit"].learn_batch([wb.Decision.from_json(RECORD)])
    assert (stored["bandit"].updates, stored["bandit"].ids) == (2, stored["catalog"].ids)
    assert stored["policy"] == stored["bandit"].policy == wb.SpannerIGW(100, rule="exact")
    assert stored["space"].argmax([0, 1, 0, 1]) == (1, 3) and wb.simulate(stored["task"]).actions == 3


def test_a_version_1_config(tmp_path):
    (tmp_path / "tuned.json").write_text(CONFIG)
    settings = result("init", tmp_path / "model", "--context-dim", 2, "--config", tmp_path / "tuned.json")["settings"]
    assert (settings["policy"]["gamma"], settings["learning_rate"]) == (1e6, 0.03)


def test_version_2_pickles():
    stored = pickle.loads((ROOT / "tests/python/fixtures/v2.pickle").read_bytes())
    bandit, decision, ranking = stored["bandit"], stored["decision"], stored["ranking"]
    again = bandit.rank({"page": "home"}, k=3, user="u1")
    assert list(again.actions) == list(ranking.actions) and again.rewards == pytest.approx(ranking.rewards)
    assert (decision.user, sorted(decision.support)) == ("u1", ["a", "c"])
    bandit.learn(decision, 1)
    assert bandit.updates == 61 and bandit.forget("u2")
    assert wb.Bandit(stored["catalog"]).decide(where={"tags": "y", "price": {"min": 2}}).action == "c"
    assert (stored["banners"].ids, stored["banners"].updates) == (["red", "green"], 1)


def test_version_3_pickles():
    stored = pickle.loads((ROOT / "tests/python/fixtures/v3.pickle").read_bytes())
    bandit, candidates = stored["bandit"], {"id": ["p", "q", "r"], "score": [3.0, 2.0, 1.0]}
    for again, ranking in [
        (bandit.rank([1, 0, 0.5], k=3, user="u1", placement="home"), stored["ranking"]),
        (stored["reranker"].rank(candidates=candidates, k=3), stored["reranking"]),
    ]:
        assert list(again.actions) == list(ranking.actions) and again.rewards == pytest.approx(ranking.rewards)
    assert (bandit.interactions, bandit.index_recall["checks"], stored["decision"].actions) == (12, 18, ["c", "b"])
    bandit.learn(stored["decision"], [1, 0])
    assert bandit.updates == 152
