"""Columns with names of their own: each takes its role, or is named in a warning or a refusal."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
import wideband as wb
from command import records, result, run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

START = 1_700_000_000


def saved(table: pd.DataFrame | str, folder: Path, name: str = "table.csv") -> Path:
    (folder / name).write_text(table if isinstance(table, str) else table.to_csv(index=False))
    return folder / name


def ranking(log: Any, **options: Any) -> list[Any]:
    bandit = wb.Bandit(["a", "b", "c"])
    bandit.learn_log(log, **options)
    return bandit.rank(k=3).actions


def warned(log: pd.DataFrame, folder: Path, *flags: str) -> str:
    return run("inspect", saved(log, folder), *flags).stderr


def test_a_log_is_learned_by_its_times_whatever_their_name_and_unit(tmp_path: Path) -> None:
    log = pd.DataFrame({"item_id": ["a", "b"] * 400})
    log = log.assign(click=((log.index < 400) == (log.item_id == "a")) * (log.index % 5 > 0) * 1)
    seconds, expected = START + 60 * log.index, ranking(log)
    assert expected != ranking(log[::-1].reset_index(drop=True))
    written = pd.to_datetime(seconds, unit="s").astype(str)
    mixed = np.where(log.index < 300, 1000 * seconds, seconds)
    for name, times in [("created_at", written), ("event_timestamp", 10**6 * seconds), ("timestamp", mixed)]:
        assert ranking(log.assign(**{name: times})[::-1]) == expected, name
    for times in (written, seconds):
        assert '"when" could be the time' in warned(log.assign(when=times), tmp_path)
    assert ranking(log.assign(step=log.index)[::-1], time_column="step") == expected
    with pytest.raises(ValueError, match="holds no times"):
        ranking(log.assign(when="soon"), time_column="when")


@pytest.mark.parametrize("name", ["index", "rank", "item_list_index"])
def test_slots_under_another_name_are_named_and_have_a_flag(name: str, tmp_path: Path) -> None:
    rng = np.random.default_rng(0)
    items = rng.integers(3, size=4000)
    slots = np.where(rng.random(len(items)) < 0.7, items, rng.integers(3, size=len(items)))
    clicks = rng.random(len(items)) < np.array([0.3, 0.3, 0.6])[items] * np.array([1, 0.5, 0.15])[slots]
    log = pd.DataFrame({name: slots + 1, "item_id": np.array(list("abc"))[items], "click": clicks * 1})
    assert f'"{name}" could be the slot' in warned(log, tmp_path)
    assert "could be" not in warned(log, tmp_path, "--slot-column", name)
    assert "could be" not in warned(log.rename(columns={name: "weekday"}), tmp_path)
    assert ranking(log, slot_column=name)[0] == "c" != ranking(log.drop(columns=name))[0]


def test_a_command_says_which_column_took_which_role(tmp_path: Path) -> None:
    said = run("init", tmp_path / "model", "--actions", saved("sku,x,y,title\na,1,0,A\nb,0,1,B\n", tmp_path)).stderr
    assert 'columns: ids from "sku"; numbers from "x", "y"; unused: "title"' in said
    log = saved("uid,sku,label,n,page,order_id\nu1,a,1,2,home,7\nu2,b,0,1,cart,8\n", tmp_path)
    said = run("learn", tmp_path / "model", log, "--weight-column", "n").stderr
    assert 'action from "sku", reward from "label", user from "uid", weight from "n"' in said
    assert 'context hashed from "page"; unused: "order_id"' in said


def test_names_leave_alone_what_a_prior_reads(tmp_path: Path) -> None:
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"country": rng.choice(["DE", "FR"], 900), "item": rng.integers(3, size=900)})
    wb.Bandit(np.eye(3), prior="identity").save(model := tmp_path / "model")
    run("learn", model, saved(log.assign(click=(rng.random(900) < 0.3) * 1), tmp_path), "--context-columns", "country")
    assert [wb.Bandit.load(model).rank(unit, 1).actions[0] for unit in np.eye(3)] == [0, 1, 2]


def test_a_table_cannot_judge_a_model_that_learned_it_or_needs_more(tmp_path: Path) -> None:
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"item": rng.integers(3, size=9000), "click": (rng.random(9000) < 0.3) * 1, "pscore": 1 / 3})
    # It is learned in the order of its times, which is not that of its rows.
    log = log.assign(timestamp=START + rng.permutation(len(log)))
    run("init", model := tmp_path / "model", "--ids", "0,1,2")
    run("learn", model, saved(log[:6000], tmp_path))
    assert not wb.evaluate(log[5000:], model).estimates["dr"].trusted
    assert wb.evaluate(log[6000:], model).estimates["dr"].trusted

    by_page = wb.Bandit(range(3))
    by_page.learn_log(log[:6000].assign(page=rng.choice(["home", "cart"], 6000)))
    for bandit in (by_page, wb.Bandit(np.eye(3), prior="identity")):
        for test in (log[6000:], log[6000:].assign(device="phone")):
            report = wb.evaluate(test, bandit)
            assert not report.estimates["dr"].trusted and "its contexts" in report.warnings[0]
    assert wb.evaluate(log[6000:].assign(page="home"), by_page).estimates["dr"].trusted


def embedded(table: pd.DataFrame | str, folder: Path, *flags: Any) -> dict[str, Any]:
    return dict(result("embed", "interactions", saved(table, folder), "--out", folder / "out", "--dim", 2, *flags))


LIKES = pd.DataFrame({"user_id": np.arange(24) // 4, "item_id": np.arange(24) % 5})


@pytest.mark.parametrize("name", ["label", "response", "EVENT_VALUE"])
def test_a_zero_is_no_like(name: str, tmp_path: Path) -> None:
    assert embedded(LIKES.assign(**{name: LIKES.index % 3 // 2}), tmp_path)["likes"] == 8


def test_what_could_be_a_rating_is_named(tmp_path: Path) -> None:
    assert '"stars" could be the reward' in warned(LIKES.assign(stars=LIKES.index % 5), tmp_path)


@pytest.mark.parametrize("name", ["Impression ID", "order_id", "batch_id"])
def test_the_ids_of_rows_are_no_items(name: str, tmp_path: Path) -> None:
    path = saved(pd.DataFrame({name: LIKES.index, "User ID": LIKES.user_id, "seen": "a b"}), tmp_path)
    assert "--action-column" in run("embed", "interactions", path, "--out", tmp_path / "out", status=2).stderr


def test_the_order_of_likes_does_not_change_their_vectors() -> None:
    likes = pd.DataFrame(np.random.default_rng(0).integers(60, size=(400, 2)), columns=["user", "item"])
    first, second = (wb.embed_interactions(table, 4) for table in (likes, likes.sample(frac=1, random_state=0)))
    items = [dict(zip(each.catalog.ids, each.catalog.embeddings.tolist(), strict=True)) for each in (first, second)]
    assert items[0] == items[1] and all((first.users[user] == second.users[user]).all() for user in likes.user)


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [
        ("", "::"),
        ("", "\t"),
        ("userId,movieId,rating,timestamp", ","),
        ("user:token,item:token,rating:float,ts:float", ","),
    ],
)
def test_ratings_are_read_as_they_are_published(header: str, delimiter: str, tmp_path: Path) -> None:
    rows = LIKES.assign(rating=1 + LIKES.index % 5, time=START - LIKES.index).to_numpy()
    text = header + "\n" + "".join(delimiter.join(map(str, row)) + "\n" for row in rows)
    found = result("inspect", saved(text, tmp_path))
    assert (found["kind"], found["interactions"], found["users"], found["items"]) == ("interactions", 24, 6, 5)
    assert embedded(text, tmp_path, "--min-reward", 4)["likes"] == 9
    assert json.loads((tmp_path / "out/users.jsonl").read_text().splitlines()[0])["user_id"] == 5


def eligible(catalog: str, where: dict[str, Any], folder: Path, *flags: str) -> list[int]:
    model = folder / f"model-{len(list(folder.iterdir()))}"
    run("init", model, "--actions", saved(catalog, folder), "--prior", "identity", "--attribute-columns", "a", *flags)
    (ranked,) = records("rank", model, "-", "-k", 9, stdin=json.dumps({"context": [1, 1], "where": where}))
    return sorted(ranked["actions"])


def with_attribute(*cells: str) -> str:
    return pd.DataFrame({"id": range(1, len(cells) + 1), "a": cells, "e0": 1, "e1": range(len(cells))}).to_csv(
        index=False
    )


@pytest.mark.parametrize("mark", ["|", ";", ", "])
def test_lists_in_a_cell_are_attributes(mark: str, tmp_path: Path) -> None:
    catalog = with_attribute("jazz", f"jazz{mark}soul", "soul", f"funk{mark}jazz")
    assert eligible(catalog, {"a": "jazz"}, tmp_path) == [1, 2, 4]
    assert eligible(catalog, {"a": "jazz"}, tmp_path, "--category-columns", "a") == [1]


def test_attributes_as_postgresql_writes_them_and_text_that_is_no_list(tmp_path: Path) -> None:
    arrays = with_attribute("{red,blue}", "{}", '{"dark, red",NULL}', "{red}")
    assert eligible(arrays, {"a": "red"}, tmp_path) == [1, 4] and eligible(arrays, {"a": "dark, red"}, tmp_path) == [3]
    assert eligible(with_attribute("t", "f", "t"), {"a": True}, tmp_path) == [1, 3]
    assert eligible(with_attribute("Paris, France", "Lyon, France"), {"a": "Lyon, France"}, tmp_path) == [2]


def test_where_names_an_attribute_in_any_letter_case(tmp_path: Path) -> None:
    catalog = with_attribute("x", "y").replace("id,a,", "ID,A,")
    assert eligible(catalog, {"a": "y"}, tmp_path) == eligible(catalog, {"A": "y"}, tmp_path) == [2]


def test_catalogs_as_databases_and_spreadsheets_save_them(tmp_path: Path) -> None:
    assert wb.read_embeddings(saved("7\tA cup\t[1,2]\n9\tA mug\t[3,4]\n", tmp_path))[1] == [7, 9]
    assert "--id-column" in run("inspect", saved("7\tA cup\t0.5\t1\n9\tA mug\t0.2\t1\n", tmp_path), status=2).stderr
    assert wb.read_embeddings(saved("v0,v1,2024\n0.5,1,7.5\n0.25,2,8\n", tmp_path))[0].tolist() == [[0.5, 1], [0.25, 2]]
    with pytest.warns(UserWarning, match='"year" is missing in 1 of 3 rows'):
        assert wb.read_embeddings(saved("sku,year\na,1990\nb,\nc,2000\n", tmp_path))[0][1] == 1995
    assert "missing" in run("inspect", saved("sku,e0,e1\na,1,2\nb,,3\n", tmp_path), status=2).stderr
    np.savez(tmp_path / "items.npz", vectors=np.eye(3), item_ids=np.arange(4))
    assert '"item_ids" is not used as the ids' in run("inspect", tmp_path / "items.npz").stderr


def test_clicks_may_be_a_table_of_their_own(tmp_path: Path) -> None:
    views = pd.DataFrame(
        {"timestamp": START + 100 * np.arange(600), "user": np.arange(600) // 2, "item": list("abc") * 200}
    )
    clicks = views[views.item == "b"][::2].assign(timestamp=lambda rows: rows.timestamp + 20)
    both = pd.concat([views.assign(event="impression"), clicks.assign(event="click")]).sort_values("timestamp")
    assert ranking(both)[0] == ranking(views, clicks=clicks)[0] == "b"
    assert wb.embed_interactions(both, 1).catalog.ids == ["b"]
    files = [saved(views.assign(propensity=1 / 3), tmp_path), "--clicks", saved(clicks, tmp_path, "clicks.csv")]
    assert result("evaluate", *files, "--target", "uniform")["logged_reward"] == pytest.approx(1 / 6)
    assert result("inspect", *files, "--click-window", "10s")["reward_sum"] == 0
    assert result("inspect", "-", stdin=both.to_csv(index=False))["reward_sum"] == 100
