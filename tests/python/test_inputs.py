"""Histories, another ranker's scores, rules, explanations and new embeddings, in Python and through the command."""

import json
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import wideband as wb
from command import records, run

RNG = np.random.default_rng(0)
IDS = [f"sku-{row}" for row in range(100)]
ITEMS = RNG.normal(size=(100, 4))
# Each user has items of one of ten groups. An item's group is its last digit.
TABLE = pd.DataFrame(
    [(f"u{user}", IDS[10 * place + user % 10]) for user in range(200) for place in RNG.choice(10, 4, replace=False)],
    columns=["user_id", "item_id"],
)


def shop():
    attributes = {"brand": list("abcd") * 25, "margin": np.arange(100.0)}
    return wb.Bandit(wb.Catalog(ITEMS, IDS, attributes=attributes), prior="identity")


@pytest.fixture
def model(tmp_path):
    shop().save(tmp_path / "model")
    return tmp_path / "model"


def test_arrays_a_frame_and_the_command_add_the_same_interactions(model, tmp_path):
    from_arrays, from_frame = shop(), shop()
    assert from_arrays.add_interactions(TABLE.user_id.to_numpy(), list(TABLE.item_id)) == 800
    assert from_frame.add_interactions(TABLE) == 800
    TABLE.to_csv(tmp_path / "views.csv", index=False)
    run("add-interactions", model, tmp_path / "views.csv")
    ranking = from_arrays.rank(user="u7", exclude_history=True, k=4)
    assert {item[-1] for item in ranking.actions} == {"7"}
    assert not set(ranking.actions) & set(TABLE.item_id[TABLE.user_id == "u7"])
    assert from_frame.rank(user="u7", exclude_history=True, k=4) == ranking
    assert pickle.loads(pickle.dumps(from_frame)).rank(user="u7", exclude_history=True, k=4) == ranking
    [line] = records("rank", model, "-", "-k", 4, stdin=json.dumps({"user": "u7", "exclude_history": True}))
    assert line["actions"] == ranking.actions


def test_a_table_is_put_in_the_order_of_its_times_and_unknown_items_are_counted():
    bandit = shop()
    rows = pd.DataFrame({"user": ["u"] * 3, "item": ["sku-1", "sku-2", "gone"], "timestamp": [30, 10, 20]})
    with pytest.warns(UserWarning, match="1 of 3 rows"):
        assert bandit.add_interactions(rows) == 2
    assert json.loads(bandit.decide(user="u").to_json())["user_history"]["items"] == ["sku-2", "sku-1"]
    with pytest.raises(ValueError, match="2 users and 1 items"):
        bandit.add_interactions(["a", "b"], ["sku-1"])


def test_explain_sums_to_the_prediction_in_python_and_the_command(model):
    bandit, keys = wb.Bandit.load(model), {"history": ["sku-3"], "placement": "home", "features": {"device": "phone"}}
    ranking = bandit.rank(ITEMS[0], k=3, **keys)
    parts = bandit.explain(ITEMS[0], ranking.actions, **keys)
    assert [1 / (1 + np.exp(-sum(each.values()))) for each in parts] == pytest.approx(ranking.rewards)
    request = json.dumps({"context": ITEMS[0].tolist(), **keys})
    [line] = records("rank", model, "-", "-k", 3, "--explain", stdin=request)
    assert line["parts"] == [pytest.approx(each) for each in parts]


def test_candidates_come_as_columns_rows_or_a_frame():
    columns = {"id": ["a", "b", "c"], "score": np.array([-3.0, -1.0, -2.0]), "brand": ["x", "y", "y"]}
    frame, bandit = pd.DataFrame(columns), wb.Bandit(None)
    for candidates in (columns, frame, frame.to_dict("records")):
        assert bandit.rank(k=3, candidates=candidates).actions == ["b", "c", "a"]
        assert bandit.rank(k=3, candidates=candidates, max_per={"brand": 1}).actions == ["b", "a"]
    for fault, cause in [({"id": ["a", "a"]}, '"a"'), ({"id": ["a", "b"], "score": [1, np.nan]}, "score")]:
        with pytest.raises(ValueError, match=cause):
            bandit.decide(candidates=fault)


def test_rewards_go_with_what_was_shown():
    bandit, candidates = wb.Bandit(None), {"id": [1, 2, 3], "score": [3, 2, 1]}
    for turn in range(300):
        bandit.learn(bandit.decide(k=2, candidates=candidates), [turn % 2, 0, turn % 10 == 0], shown=[3, 99, 1])
    assert bandit.updates == 900 and bandit.rank(k=1, candidates=candidates).actions == [3]
    with pytest.raises(ValueError, match="a reward for each"):
        bandit.learn(bandit.decide(k=2, candidates=candidates), [1, 0], shown=[3])


def test_rules_hold_in_python_and_the_command(model):
    rules = {"max_per": {"brand": 2}, "max_similarity": 0.9, "pins": {2: "sku-9"}, "value": "margin"}
    rules["where"] = {"brand": {"not": ["a"]}}
    slate = wb.Bandit.load(model).decide(ITEMS[0], k=6, **rules)
    brands = Counter("abcd"[IDS.index(item) % 4] for item in slate.actions)
    assert (slate.actions[2], slate.probabilities[2], brands) == ("sku-9", 1, {"b": 2, "c": 2, "d": 2})
    [line] = records("decide", model, "-", "-k", 6, stdin=json.dumps({"context": ITEMS[0].tolist(), **rules}))
    assert line["actions"] == list(slate.actions) and line["pins"] == {"2": "sku-9"}


def test_reembed_keeps_the_ranking_in_python_and_the_command(model, tmp_path):
    bandit, turn = wb.Bandit.load(model), np.linalg.qr(RNG.normal(size=(9, 4)))[0].T
    for context in RNG.normal(size=(2000, 4)):
        decision = bandit.decide(context)
        bandit.learn(decision, float(RNG.random() < (0.5 if decision.action[-1] == "3" else 0.05)))
    bandit.save(model)
    before = bandit.predict(ITEMS[0], IDS)
    pd.DataFrame({"item_id": IDS, "embedding": list(ITEMS @ turn)}).to_parquet(tmp_path / "new.parquet")
    run("reembed", model, "--actions", tmp_path / "new.parquet", "--prior", "identity")
    bandit.reembed(wb.Catalog(ITEMS @ turn, IDS), prior="identity")
    for each in (bandit, wb.Bandit.load(model)):
        assert np.corrcoef(each.predict(ITEMS[0] @ turn, IDS), before)[0, 1] > 0.95


def test_a_wild_embedding_is_named():
    bandit = shop()
    with pytest.warns(UserWarning, match='unlike the rest.*"odd"'):
        bandit.upsert("odd", [[0, 0, 0, 1.7e9]])
    assert bandit.outliers() == ["odd"] and bandit.rank([0, 0, 0, 1], k=1).actions != ["odd"]


def test_a_tables_digits_are_the_candidates_ids_as_text_or_as_numbers():
    bandit = wb.Bandit(None)
    bandit.add_interactions(pd.DataFrame({"user": [1, 1], "item": ["1", "2"]}))
    for ids in (["1", "2", "3"], [1, 2, 3]):
        assert bandit.rank(user=1, exclude_history=True, candidates={"id": ids}).actions == ids[2:]


def test_exclude_history_holds_for_unknown_ids_and_for_any_length():
    assert wb.Bandit(None).rank(candidates={"id": [1, 2]}, history=[1], exclude_history=True).actions == [2]
    assert min(wb.Bandit(list(range(700))).rank(history=list(range(600)), exclude_history=True).actions) >= 600


def test_ids_beyond_their_limit_are_warned_of():
    with pytest.warns(UserWarning, match="max_ids"):
        wb.Bandit(None, max_ids=100).add_interactions(np.arange(2000) // 4, np.arange(2000))


def test_a_revision_goes_to_what_was_shown():
    bandit, candidates = wb.Bandit(None), {"id": [1, 2]}
    for turn in range(200):
        decision = bandit.decide(k=2, candidates=candidates)
        bandit.learn(decision, [turn % 2, turn % 2], shown=[1, 2] if turn % 4 < 2 else [2, 1])
        if turn % 4 == 3:
            bandit.revise(decision, [1, 1], [0, 1], shown=[2, 1])
    first, second = bandit.predict(None, [1, 2], candidates=candidates)
    assert first > second + 0.1 and bandit.updates == 400


def test_evaluate_goes_on_after_a_pinned_item_was_removed():
    bandit = shop()
    log = [bandit.decide(ITEMS[0], k=3, pins={0: "sku-1"}).with_rewards([0, 1, 0]) for _ in range(20)]
    bandit.remove(["sku-1"])
    assert any("sku-1" in warning for warning in wb.evaluate(log, bandit).warnings)


def test_every_kind_of_decision_can_be_learned_after_reembed(tmp_path):
    bandit, asks = shop(), [{"candidates": {"id": IDS[:2]}}, {"candidates": ITEMS[:3]}, {"pins": {0: "sku-99"}}]
    decisions = [bandit.decide(ITEMS[0], **keys).with_rewards([1.0]) for keys in asks]
    (tmp_path / "log.jsonl").write_text("".join(decision.to_json() + "\n" for decision in decisions))
    with pytest.warns(UserWarning, match="removed"):
        bandit.reembed(wb.Catalog(RNG.normal(size=(99, 6)), IDS[:99]), prior="identity")
    assert bandit.learn_log(tmp_path / "log.jsonl") == 3
    bandit.reembed(wb.Catalog(RNG.normal(size=(99, 7)), IDS[:99]), prior="identity")
    bandit.learn_batch(decisions)
    assert bandit.updates == 6
