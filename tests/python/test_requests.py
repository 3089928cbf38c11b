"""Rankings, settings, users, filters and plain ids, in Python and through the command."""

import json
import multiprocessing
import pickle
import signal
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import wideband as wb
from command import records, result, run, write_lines

RNG = np.random.default_rng(0)
ITEMS, CONTEXT = RNG.normal(size=(60, 4)), RNG.normal(size=4)
ATTRIBUTES = {"shop": list("abc") * 20, "price": list(range(60)), "in_stock": [True, False] * 30}
WHERE = {"shop": ["a", "b"], "price": {"min": 10, "max": 19}, "in_stock": True}
ELIGIBLE = {10, 12, 16, 18}


@pytest.fixture
def model(tmp_path):
    frame = pd.DataFrame(ITEMS).add_prefix("e").assign(item_id=range(60), **ATTRIBUTES)
    frame.to_csv(tmp_path / "items.csv", index=False)
    flags = ["--attribute-columns", "shop,price,in_stock", "--prior", "identity"]
    run("init", tmp_path / "model", "--actions", tmp_path / "items.csv", *flags)
    return tmp_path / "model"


def test_rank_and_predict_agree_with_the_prior_and_change_nothing(model):
    bandit, before = wb.Bandit.load(model), (model / "manifest.json").read_bytes()
    ranking = bandit.rank(CONTEXT, k=5)
    assert ranking.actions == np.argsort(-ITEMS @ CONTEXT)[:5].tolist() and bandit.decisions == 0
    assert bandit.predict(CONTEXT, ranking.actions) == pytest.approx(ranking.rewards)
    [line] = records("rank", model, "-", "-k", 5, stdin=json.dumps({"id": "r", "context": CONTEXT.tolist()}))
    assert line == {"id": "r", "actions": ranking.actions, "rewards": ranking.rewards}
    assert (model / "manifest.json").read_bytes() == before


def test_configure_keeps_what_was_learned(model):
    bandit = wb.Bandit.load(model)
    bandit.learn_batch(bandit.decide_batch(ITEMS), ITEMS[:, 0] > 0)
    bandit.save(model)
    ranking = bandit.rank(CONTEXT)
    changed = result("configure", model, "--explore", 0.6, "--reward-range", "0,5")
    assert (changed["settings"]["explore"], changed["settings"]["reward_range"], changed["updates"]) == (
        0.6,
        [0, 5],
        60,
    )
    [record] = records("decide", model, "-", stdin=json.dumps(CONTEXT.tolist()))
    assert record["support_probabilities"][record["support"].index(ranking.actions[0])] <= 0.4 + 1e-9
    assert "between 0 and 1" in run("configure", model, "--explore", 2, status=2).stderr

    bandit = wb.Bandit.load(model)
    bandit.configure(policy="greedy", explore=0)
    assert bandit.decide(CONTEXT).support == ranking.actions[:1] and bandit.rank(CONTEXT).actions == ranking.actions


def test_where_and_partial(tmp_path, model):
    asked = {"context": CONTEXT.tolist(), "where": WHERE, "user": "ann"}
    [ranking] = records("rank", model, write_lines(tmp_path / "asked.jsonl", [asked]))
    assert set(ranking["actions"]) == ELIGIBLE
    assert "line 1: k is 5" in run("decide", model, tmp_path / "asked.jsonl", "-k", 5, status=2).stderr
    lines = write_lines(tmp_path / "asked.jsonl", [asked | {"partial": True, "allow": [10, 11, 12, 999]}])
    [record] = records("decide", model, lines, "-k", 5)
    assert (sorted(record["actions"]), record["where"], record["user"], record["partial"]) == (
        [10, 12],
        WHERE,
        "ann",
        True,
    )

    bandit = wb.Bandit(wb.Catalog(ITEMS, attributes=ATTRIBUTES), 4)
    bandit.set_attributes([10, 13], {"in_stock": [False, True]})
    bandit.upsert(60, ITEMS[0] * 2, attributes={"shop": "a", "price": 11, "in_stock": True})
    assert set(bandit.decide(CONTEXT, k=9, where=WHERE, partial=True).actions) == {12, 13, 16, 18, 60}
    for where, cause in (({"prize": 1}, "unknown attribute"), ({"price": "low"}, "numbers")):
        with pytest.raises(ValueError, match=cause):
            bandit.decide(CONTEXT, where=where)


def test_users_are_learned_apart_and_can_be_forgotten():
    bandit, liked = wb.Bandit(np.eye(4)), {"ann": 0, 17: 3}
    for user in ["ann", 17] * 300:
        decision = bandit.decide(user=user)
        bandit.learn(decision, float(decision.action == liked[user]))
    assert {user: bandit.rank(user=user).actions[0] for user in liked} == liked
    assert [each.user for each in bandit.decide_batch([None] * 2, user=pd.Series([17, None]))] == [17, None]
    assert bandit.forget("17") and bandit.rank(user=17) == bandit.rank(user="stranger") and bandit.users == 1


def test_a_list_of_ids_is_a_catalog(tmp_path):
    bandit = wb.Bandit(["red", "green"])
    bandit.upsert("blue")
    for page in ["red", "green", "blue"] * 500:
        decision = bandit.decide({"page": page})
        bandit.learn(decision, float(decision.action == page))
    bandit = pickle.loads(pickle.dumps(bandit))
    assert [bandit.rank({"page": page}).actions[0] for page in bandit.ids] == ["red", "green", "blue"]
    assert bandit.decide().action in bandit.ids and pickle.loads(pickle.dumps(wb.Catalog([7, 8]))).dim == 0
    with pytest.raises(ValueError, match="no embeddings"):
        bandit.upsert("pink", [1.0])
    with pytest.raises(ValueError, match="each id needs one"):
        wb.Bandit(ITEMS).upsert(99)

    (tmp_path / "banners.csv").write_text("id,size\nred,wide\ngreen,tall\n")
    made = result("init", tmp_path / "model", "--actions", tmp_path / "banners.csv", "--attribute-columns", "size")
    assert (made["actions"], made["dim"]) == (2, 0)
    assert records("decide", tmp_path / "model", "-", stdin='{"where": {"size": "tall"}}')[0]["support"] == ["green"]


def test_copies_get_a_warning_that_says_how_to_part_them(tmp_path):
    np.save(tmp_path / "items.npy", np.ones((3, 2)))
    assert "2 items have" in run("init", tmp_path / "one", "--actions", tmp_path / "items.npy").stderr
    assert not run("init", tmp_path / "apart", "--actions", tmp_path / "items.npy", "--separate-copies").stderr
    with pytest.warns(UserWarning, match="separate_copies=True"):
        wb.Bandit(np.ones((3, 2)))


def count_warnings(bandit, skip, counts):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if skip:
            bandit.skip_to(10**12)
        bandit.decide(), bandit.decide_batch([None]), wb.Bandit(["new"]).decide()
    counts.put(sum("skip_to" in str(each.message) for each in caught))


@pytest.mark.parametrize(("skip", "expected"), [(False, 1), (True, 0)])
def test_a_forked_child_is_warned_once_unless_it_has_moved_on(skip, expected):
    fork = multiprocessing.get_context("fork")
    child = fork.Process(target=count_warnings, args=(wb.Bandit(["a", "b"]), skip, counts := fork.Queue()))
    child.start()
    assert counts.get(timeout=60) == expected
    child.join()


def test_the_package_holds_the_command(model):
    command = [sys.executable, "-m", "wideband"]
    assert (
        subprocess.run([*command, "inspect", model], capture_output=True, text=True).stdout
        == run("inspect", model).stdout
    )
    assert subprocess.run([*command, "inspect", model / "nothing"], capture_output=True).returncode == 2
    with subprocess.Popen([*command, "rank", model, "-"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(b"[1, 2, 3, 4]\n")
        process.stdin.flush()
        assert len(json.loads(process.stdout.readline())["actions"]) == 10
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == -signal.SIGINT


def test_a_line_may_shape_its_own_slate(model):
    lines = [{"context": CONTEXT.tolist(), **keys} for keys in ({"k": 3, "explore_slots": 2}, {}, {"k": 1})]
    stdin = "".join(json.dumps(line) + "\n" for line in lines)
    for command in ("rank", "decide"):
        answers = records(command, model, "-", "-k", 5, stdin=stdin)
        assert [len(answer["actions"]) for answer in answers] == [3, 5, 1]
    assert [answer.get("explore_slots") for answer in answers] == [2, None, None]
    assert "k is read as a feature" in run("rank", model, "-", stdin='{"k": 0.5, "country": "DE"}').stderr
    assert wb.Bandit(wb.Catalog(ITEMS), context_dim=8).decide(pd.Series({"k": 3, "j": 1})).features == {"k": 3, "j": 1}


def test_evaluate_and_lift_report_in_value(model, tmp_path):
    bandit = wb.Bandit.load(model)
    decisions = [bandit.decide(CONTEXT, allow=[item], value="price").with_rewards(0.5) for item in [10, 30] * 20]
    log = write_lines(tmp_path / "log.jsonl", [{**each.to_dict(), "holdout": each.action == 10} for each in decisions])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert wb.evaluate(decisions, bandit, in_value=True).estimates["ips"].value == pytest.approx(10)
        assert wb.evaluate(log, bandit, in_value=True).logged_reward == 15
        for source in (log, list(wb.read_log(log))):
            assert (wb.lift(source, in_value=True).lift, wb.lift(source).lift) == (2, 0)
    assert result("evaluate", log, "--target", model, "--in-value")["estimates"]["ips"]["value"] == pytest.approx(15)
    with pytest.raises(ValueError, match="needs the decision records"):
        wb.lift(pd.DataFrame({"holdout": [True, False], "reward": [1, 0]}), in_value=True)


def test_labels_warn_of_named_features_that_a_prior_keeps_out(model):
    contexts = [{"vector": CONTEXT.tolist(), "device": "phone"}] * 4
    with pytest.warns(UserWarning, match="not its named features"):
        wb.Bandit.load(model).learn_labels(contexts, [1, 2, 1, 2])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        wb.Bandit.load(model).learn_labels([CONTEXT] * 4, [1, 2, 1, 2])
        wb.Bandit(wb.Catalog(ITEMS), context_dim=8).learn_labels([{"device": "phone"}] * 4, [1, 2, 1, 2])


def test_ratings_that_are_missing_are_counted_in_a_warning(model):
    table = pd.DataFrame({"user": [1, 1, 2, 2], "item": [3, 4, 3, 5], "rating": [5, np.nan, np.nan, 4]})
    with pytest.warns(UserWarning, match="left out 2 rows in which .*rating.* is empty or NaN"):
        assert wb.Bandit.load(model).add_interactions(table) == 2
    assert wb.Bandit.load(model).add_interactions(table, reward_column="none") == 4
