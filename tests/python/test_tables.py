"""Tables in memory and in every format give the same results."""

import datetime
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import wideband as wb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def forms(columns, folder):
    """One table, as each format and library holds it."""
    folder.mkdir()
    frame = pd.DataFrame(columns)
    frame.to_csv(folder / "t.csv", index=False)
    frame.to_parquet(folder / "t.parquet")
    frame.to_feather(folder / "t.feather")
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    (folder / "t.jsonl").write_text("".join(json.dumps(row, default=str) + "\n" for row in rows))
    (folder / "t.json").write_text(json.dumps(rows, default=str, indent=2))
    return [*sorted(folder.iterdir()), frame, pl.DataFrame(columns), pa.table(columns)]


def with_gaps(rng, values):
    return [None if rng.random() < 0.1 and row else value for row, value in enumerate(values)]


def random_columns(rng, rows, count):
    start = datetime.datetime(2024, 1, 1)
    makers = {
        "price": lambda: with_gaps(rng, rng.normal(size=rows).tolist()),
        "Age": lambda: with_gaps(rng, rng.integers(18, 30, rows).tolist()),
        "country": lambda: with_gaps(rng, rng.choice(["DE", "FR", "côte, d'or"], rows).tolist()),
        "padded": lambda: rng.choice([" a", "b ", "c"], rows).tolist(),
        "digits": lambda: rng.choice(["31", "4.5", "7"], rows).tolist(),
        "postcode": lambda: rng.choice(["01067", "10115"], rows).tolist(),
        "member": lambda: with_gaps(rng, (rng.random(rows) < 0.5).tolist()),
        "tags": lambda: [["new", "sale"][: rng.integers(1, 3)] for _ in range(rows)],
        "signup": lambda: [start + datetime.timedelta(hours=int(hours)) for hours in rng.integers(0, 48, rows)],
    }
    return {name: makers[name]() for name in rng.permutation(list(makers))[:count].tolist()}


def assert_alike(results):
    assert all(result == results[0] for result in results), [result == results[0] for result in results]


@pytest.mark.parametrize("seed", range(24))
def test_one_table_gives_the_same_catalog_contexts_and_model_in_every_form(tmp_path, seed):
    rng, items, rows = np.random.default_rng(seed), 30, 250
    ids = rng.permutation(1000)[:items].tolist()
    ids = ids if seed % 2 else [f"sku {each}" for each in ids]
    vectors = rng.normal(size=(items, 3))
    embedding = {f"e{at}": vectors[:, at].tolist() for at in range(3)} if seed % 3 else {"v": vectors.tolist()}
    attributes = {name: values for name, values in random_columns(rng, items, 4).items() if name != "digits"}
    attributes.pop("postcode", None)
    tables = forms({"item_id": ids, **embedding, **attributes}, tmp_path / "catalog")
    catalogs = [wb.Catalog(table, attribute_columns=list(attributes)) for table in tables]
    assert_alike([(each.ids, each.embeddings.tolist(), each.attributes) for each in catalogs])
    assert (catalogs[0].ids, catalogs[0].embeddings.tolist()) == (ids, vectors.astype("f4").tolist())

    numbers = {name: with_gaps(rng, rng.normal(size=rows).tolist()) for name in ("z", "a", "m")}
    features, dim = (random_columns(rng, rows, 5), 32) if seed % 4 else (numbers, 3)
    features["user_id"] = with_gaps(rng, rng.integers(20, size=rows).tolist())
    contexts = [wb.Bandit(catalogs[0], dim).decide_batch(table) for table in forms(features, tmp_path / "contexts")]
    assert_alike([[(each.user, each.context.tolist()) for each in decisions] for decisions in contexts])
    assert [each.user for each in contexts[0]] == features["user_id"] and np.any(contexts[0][0].context)

    outcomes = {
        "action": [ids[at] for at in rng.integers(items, size=rows)],
        "click": rng.integers(2, size=rows).tolist(),
    }
    outcomes["position"] = rng.integers(1, 4, rows).tolist()
    models = [wb.Bandit(catalogs[0], dim) for _ in tables]
    for model, table in zip(models, forms(features | outcomes, tmp_path / "log"), strict=True):
        assert model.learn_log(table) == rows
    assert_alike([pickle.dumps(model) for model in models])


def test_ids_come_from_a_column_or_a_named_index_and_plain_numbers_keep_their_rows():
    values = np.arange(8.0).reshape(4, 2) / 3
    frame = pd.DataFrame(values, columns=["x", "y"])
    for given, ids in [
        (frame.assign(item_id=[9, 7, 5, 3]), [9, 7, 5, 3]),
        (frame.set_axis(pd.Index([9, 7, 5, 3], name="film")), [9, 7, 5, 3]),
        (frame.set_axis(pd.RangeIndex(10, 50, 10, name="film")), [10, 20, 30, 40]),
        (pd.DataFrame(values, index=pd.Index(list("abcd"), name="name")), list("abcd")),
        (frame.assign(sku=pd.Categorical(list("abcd"))), list("abcd")),
        (frame.assign(sku=["a", 1, "c", "d"]), ["a", "1", "c", "d"]),
        (pd.Series(list(values), pd.Index(list("abcd"), name="sku")), list("abcd")),
        (pl.from_pandas(frame).with_columns(note=None), [0, 1, 2, 3]),
        (pl.DataFrame({"id": [4, 3, 2, 1], "v": values, "tags": [[None]] * 4}).rename({"v": "vector"}), [4, 3, 2, 1]),
        (frame.set_axis([8, 3, 6, 1]), [0, 1, 2, 3]),
        (pd.DataFrame(values, index=[8, 3, 6, 1]), [0, 1, 2, 3]),
        (pl.from_pandas(frame).lazy(), [0, 1, 2, 3]),
    ]:
        catalog = wb.Catalog(given)
        assert (catalog.ids, catalog.embeddings.tolist()) == (ids, values.astype("f4").tolist())
    with pytest.warns(UserWarning, match="used as a feature"):
        assert wb.Catalog(frame.assign(x=[2, 3, 4, 5])).dim == 2
    with pytest.warns(UserWarning, match="rename_axis"):
        wb.Catalog(frame.set_axis(list("abcd")))
    with pytest.raises(ValueError, match='the table: row 2: column "x": the value is missing'):
        wb.Catalog(frame.assign(x=[0.5, 1, np.nan, 2]))


def test_a_categorical_of_numbers_holds_categories():
    bandit = wb.Bandit(["a", "b"])
    [typed] = bandit.decide_batch(pd.DataFrame({"zip": pd.Categorical([10115])}))
    assert typed.features == {"zip": "10115"}


def test_rows_gaps_and_sparse_rows_are_contexts():
    bandit = wb.Bandit(["a", "b"], 16)
    frame = pd.DataFrame({"country": ["DE"], "age": [31], "height": [np.nan], "user_id": [7]})
    expected = bandit.decide({"country": "DE", "age": 31}).context.tolist()
    for row in (frame.iloc[0], next(frame.itertuples()), frame, pl.from_pandas(frame)):
        decision = bandit.decide(row)
        assert (decision.context.tolist(), decision.user) == (expected, 7)
    for gap in (float("nan"), np.float32("nan"), pd.NA, pd.NaT, None):
        assert bandit.decide({"country": "DE", "age": np.int64(31), "height": gap}).context.tolist() == expected

    dense = np.eye(16)[[3, 5]] * 2
    assert bandit.decide(pd.Series(dense[0])).context.tolist() == dense[0].tolist()
    for sparse in (scipy.sparse.csr_matrix(dense), scipy.sparse.csr_array(dense)):
        assert bandit.decide(sparse[1]).context.tolist() == dense[1].tolist()
        assert [each.context.tolist() for each in bandit.decide_batch(sparse)] == dense.tolist()
    wide = scipy.sparse.csr_array(([0.5], ([0], [9000])), shape=(1, 10**6))
    assert bandit.decide(wide).context.tolist() == bandit.decide({"9000": 0.5}).context.tolist()


def test_a_frame_is_a_log_to_evaluate_and_items_to_add():
    log = pd.DataFrame({"action": ["a", "b"] * 100, "reward": [1, 0] * 100, "probability": 0.5})
    assert wb.evaluate(log, "uniform").estimates["ips"].value == 0.5
    bandit = wb.Bandit(pd.DataFrame({"sku": ["a"], "e0": [1.0], "e1": [0.0]}))
    bandit.upsert(pl.DataFrame({"sku": ["b"], "e0": [0.0], "e1": [1.0]}), attributes={"price": [3]})
    assert (bandit.ids, bandit.attributes("b"), bandit.learn_log(log)) == (["a", "b"], {"price": 3}, 200)


def test_neither_pandas_nor_pyarrow_is_needed():
    code = """
import sys
sys.modules["pyarrow"] = None
import polars, wideband as wb
columns = {"item_id": [5, 6], "x": [0.5, 1.5]}
assert wb.Catalog(polars.DataFrame(columns)).ids == [5, 6] and "pandas" not in sys.modules
import pandas
print(wb.Catalog(pandas.DataFrame(columns).set_index("item_id")).ids)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[5, 6]\n"


def test_polars_integers_of_128_bits():
    wide = {"id": [2**100, 2], "hash": [2**100, None], "parts": [[1], [2**100]], "count": [1, 2]}
    frame = pl.DataFrame(wide, {"id": pl.Int128, "hash": pl.Int128, "parts": pl.List(pl.Int128), "count": pl.Int128})
    for table in (frame, frame.drop("parts")):
        vectors, ids = wb.read_embeddings(table, embedding_columns="count")
        assert vectors.tolist() == [[1], [2]] and ids == [str(2**100), "2"]


def test_a_relation_with_some_of_polars_methods_is_a_table():
    class Relation:
        """As DuckDB's."""

        columns = ("id", "embedding")

        def to_dicts(self):
            return [{"id": 7, "embedding": [1.0, 2.0]}]

        def __arrow_c_stream__(self, requested_schema=None):
            return pa.table({"id": [7], "embedding": [[1.0, 2.0]]}).__arrow_c_stream__()

    assert wb.Catalog(Relation()).ids == [7]
