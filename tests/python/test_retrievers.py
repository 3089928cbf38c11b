"""Catalogs that stay in a database: a retriever of our own, and pgvector."""

import json
import os
import pickle
import socket
import sys
import time
import urllib.error
from collections import Counter

import numpy as np
import psycopg
import pytest
import wideband as wb
from command import ROOT, records, run
from test_service import send, serving

sys.path.append(str(ROOT / "benchmarks/clicks"))
import database

RNG = np.random.default_rng(0)
ITEMS, CONTEXT = RNG.normal(size=(3000, 8)).astype(np.float32), RNG.normal(size=8)
ORDER = np.argsort(-ITEMS @ CONTEXT).tolist()
ATTRIBUTES = ["brand", "Price", "in_stock", "tags"]


class Exact:
    def __init__(self, rows):
        self.rows = rows

    def search(self, search):
        scores = self.rows @ search.query
        scores[search.exclude] = -np.inf
        best = np.argpartition(-scores, search.count)[: search.count].tolist()
        ids = [item for item in best + search.also if item not in search.exclude]
        return {"id": ids, "embedding": self.rows[ids]}

    def sample(self, count):
        rows = self.rows[: min(count, 3000)]
        return {"id": np.arange(len(rows)), "embedding": rows}


@pytest.fixture(scope="module")
def url():
    if "WIDEBAND_PGVECTOR" not in os.environ:
        pytest.skip("WIDEBAND_PGVECTOR does not name the programs of a PostgreSQL with pgvector")
    with database.server() as address:
        database.create(address, "items", ITEMS)
        with psycopg.connect(address) as connection:
            connection.execute("""
                ALTER TABLE items ADD brand text, ADD "Price" numeric, ADD in_stock boolean, ADD tags text[];
                UPDATE items SET brand = CASE WHEN id % 7 > 0 THEN 'b''' || id % 7 END, "Price" = id,
                                 in_stock = id % 2 = 0, tags = ARRAY['all', 't' || id % 3];
                CREATE VIEW "Named" AS SELECT 'sku-' || id AS sku, embedding::halfvec AS half FROM items""")
        yield address


def shop(url):
    return wb.Bandit(wb.PgVector(url, attributes=ATTRIBUTES), prior="identity")


def test_your_own_retriever_starts_as_its_search_and_is_given_again_after_a_save(tmp_path):
    bandit = wb.Bandit(Exact(ITEMS), prior="identity")
    assert bandit.rank(CONTEXT, k=5, exclude=ORDER[:1]).actions == ORDER[1:6]
    assert bandit.predict(CONTEXT, ORDER[:2]) == pytest.approx(bandit.rank(CONTEXT, k=2).rewards)
    bandit.save(tmp_path / "model")
    with pytest.raises(ValueError, match="your own retriever"):
        wb.Bandit.load(tmp_path / "model").decide(CONTEXT)
    for again in (wb.Bandit.load(tmp_path / "model", retriever=Exact(ITEMS)), pickle.loads(pickle.dumps(bandit))):
        assert again.rank(CONTEXT) == bandit.rank(CONTEXT)


def test_frequencies_match_probabilities():
    bandit, excess, variance = wb.Bandit(Exact(ITEMS), prior="identity"), Counter(), Counter()
    for _ in range(3000):
        decision = bandit.decide(CONTEXT, k=3, explore_slots=2)
        excess.update(decision.actions)
        for item, chance in zip(decision.support, decision.support_probabilities, strict=True):
            excess[item] -= chance
            variance[item] += chance * (1 - chance)
    assert len(excess) > 10 and all(abs(excess[item]) < 4 * np.sqrt(variance[item]) + 1 for item in excess)


@pytest.mark.parametrize("through", ["own", "pgvector"])
def test_the_spanner_finds_a_niche_that_the_search_never_brings_up(through, request):
    rng = np.random.default_rng(1)
    rows = np.c_[rng.normal(size=(6000, 7)), np.zeros(6000)]
    rows[-3:] = np.c_[0.1 * rng.normal(size=(3, 7)), np.full(3, 3)]
    if through == "pgvector":
        database.create(request.getfixturevalue("url"), "niche", rows)
    items = Exact(rows) if through == "own" else wb.PgVector(request.getfixturevalue("url"), table="niche")
    bandit, rates = wb.Bandit(items, prior="identity"), []
    for context in np.c_[rng.normal(size=(4000, 7)), np.zeros(4000)]:
        decision = bandit.decide(context)
        rates.append(0.5 if decision.action >= 5997 else 0.05)
        bandit.learn(decision, rng.random() < rates[-1])
    assert np.mean(rates[-1000:]) > 0.45


@pytest.mark.parametrize(
    ("keys", "is_eligible"),
    [
        ({"where": {"brand": ["b'1", "b'2"], "in_stock": True}}, lambda item: item % 7 in (1, 2) and item % 2 == 0),
        ({"where": {"brand": {"not": "b'1"}, "tags": "t2"}}, lambda item: item % 7 != 1 and item % 3 == 2),
        ({"where": {"Price": {"min": 100, "max": 111}}}, lambda item: 100 <= item <= 111),
        ({"allow": ORDER[-20:], "exclude": ORDER[-20:-15]}, lambda item: item in ORDER[-15:]),
    ],
)
def test_filters_run_in_the_database_and_a_narrow_one_fills_the_slate(url, keys, is_eligible):
    bandit, best = shop(url), [item for item in ORDER if is_eligible(item)][:10]
    assert len(set(bandit.rank(CONTEXT, k=10, **keys).actions) & set(best)) >= 9
    assert all(map(is_eligible, bandit.decide(CONTEXT, k=10, **keys).support))


def test_rules_histories_and_changes_of_the_table_work(url):
    bandit = shop(url)
    slate = bandit.decide(CONTEXT, k=7, max_per={"brand": 1}, where={"brand": {"not": []}}, pins={1: ORDER[-1]}).actions
    assert slate[1] == ORDER[-1] and max(Counter(item % 7 for item in slate if item % 7).values()) == 1
    bandit.add_interactions(np.repeat(np.arange(50), 2), [11, 12] * 50)
    assert bandit.rank(history=[11], exclude_history=True, k=1).actions == [12]
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("INSERT INTO items VALUES (9000, %s)", (str((3 * CONTEXT).tolist()),))
        decision = shop(url).decide(CONTEXT, k=2)
        connection.execute("DELETE FROM items WHERE id = 9000")
    bandit.learn(decision, [1, 0])
    assert decision.actions[0] == 9000 and 9000 not in bandit.decide(CONTEXT, k=2).support


def test_the_command_and_the_service_use_it_and_save_no_password(url, tmp_path):
    model, flags = tmp_path / "model", ["--id-column", "sku", "--embedding-columns", "half", "--prior", "identity"]
    run("init", model, "--actions", url, "--table", '"Named"', *flags)
    assert all(b"sesame" not in file.read_bytes() for file in model.iterdir())
    request, best = {"context": CONTEXT.tolist()}, [f"sku-{item}" for item in ORDER[:3]]
    assert records("rank", model, "-", "-k", 3, stdin=json.dumps(request))[0]["actions"] == best
    assert wb.Bandit.load(model).rank(CONTEXT, k=3).actions == best
    with serving(model, "--holdout", "0.5") as address:
        for user in range(6):
            assert send(f"{address}/v1/decisions", {**request, "k": 3, "user": user})["actions"][:2] == best[:2]
        with psycopg.connect(url) as connection, pytest.raises(urllib.error.HTTPError, match="503"):
            connection.execute("LOCK items")
            send(f"{address}/v1/decisions", request)


def test_mistakes_are_named(url):
    database.create(url, "cosines", ITEMS[:100], "vector_cosine_ops")
    for keys, cause in [
        ({"table": "missing"}, "no table"),
        ({"attributes": ['id"; DROP TABLE items']}, "no column"),
        ({"embedding": "brand"}, "not vector"),
        ({"table": "cosines"}, "vector_ip_ops"),
    ]:
        with pytest.raises(ValueError, match=cause):
            wb.Bandit(wb.PgVector(url, **keys))
    for keys, cause in [
        ({"where": {"colour": "red"}}, "colour"),
        ({"where": {"brand": "x' OR true --"}}, "no eligible"),
    ]:
        with pytest.raises(ValueError, match=cause):
            shop(url).decide(CONTEXT, **keys)


def test_a_slow_or_absent_database_gives_a_quick_error_and_changes_nothing(url):
    bandit, start = shop(url), time.monotonic()
    with psycopg.connect(url) as connection, pytest.raises(TimeoutError, match="no answer within 2 s"):
        connection.execute("LOCK items")
        bandit.decide(CONTEXT)
    assert time.monotonic() - start < 20 and bandit.decisions == 0 and bandit.decide(CONTEXT).id == "0-0"
    with socket.socket() as closed, pytest.raises(OSError, match="refused"):
        closed.bind(("127.0.0.1", 0))
        wb.Bandit(wb.PgVector(f"postgres://shop@127.0.0.1:{closed.getsockname()[1]}/shop"))
