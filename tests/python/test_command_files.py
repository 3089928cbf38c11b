"""Files as NumPy and pyarrow really write them. The Rust tests of the readers cover text."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from command import records, result, run, write_lines

VALUES = np.random.default_rng(0).integers(0, 100, size=(300, 3))
IDS = [f"item é{row}" for row in range(len(VALUES))]


def read_back(tmp_path, path):
    """A decision record holds its context as it was read."""
    run("init", tmp_path / "model", "--actions", path, "--context-dim", 3)
    return [record["context"] for record in records("decide", tmp_path / "model", path)]


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f2", ">f4", "<f4", ">f8", "longdouble", "i1", ">i2", "<u4", ">u8"])
def test_npy(tmp_path, dtype, order):
    np.save(tmp_path / "a.npy", VALUES.astype(dtype, order=order))
    assert read_back(tmp_path, tmp_path / "a.npy") == VALUES.tolist()


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz(tmp_path, save):
    save(tmp_path / "a.npz", ids=np.array(IDS), embeddings=VALUES)
    assert read_back(tmp_path, tmp_path / "a.npz") == VALUES.tolist()
    assert result("inspect", tmp_path / "a.npz")["first_ids"] == IDS[:5]


@pytest.mark.parametrize(
    "options", [{}, {"delimiter": ","}, {"delimiter": ",", "header": "x,y,z"}, {"header": "made by a test"}]
)
def test_savetxt(tmp_path, options):
    np.savetxt(tmp_path / "a.txt.gz", VALUES, **options)
    assert read_back(tmp_path, tmp_path / "a.txt.gz") == VALUES.tolist()


@pytest.mark.parametrize(
    ("kind", "compression"),
    [
        (pa.list_(pa.float32()), "snappy"),
        (pa.large_list(pa.float64()), "zstd"),
        (pa.list_(pa.float16(), 3), "gzip"),
        (pa.list_(pa.int8()), "lz4"),
        (None, "none"),
    ],
)
def test_parquet(tmp_path, kind, compression):
    if kind is None:
        columns = {str(dim): VALUES[:, dim] / 1.0 for dim in range(3)}
    else:
        columns = {"Embedding": pa.array(list(VALUES.astype("f4"))).cast(kind)}
    table = pa.table({"__index_level_0__": np.arange(300) * 2, **columns, "id": pa.array(IDS).dictionary_encode()})
    pq.write_table(table, tmp_path / "a.parquet", compression=compression, row_group_size=70)
    assert read_back(tmp_path, tmp_path / "a.parquet") == VALUES.tolist()
    assert result("inspect", tmp_path / "a.parquet")["first_ids"] == IDS[:5]


def test_a_gap_in_parquet_is_a_bad_row(tmp_path):
    for gap in (None, [], [1.0, None], [1.0, float("nan")]):
        pq.write_table(pa.table({"v": [[1.0, 2.0], gap, [3.0, 4.0]]}), tmp_path / "a.parquet")
        assert "row 1: " in run("inspect", tmp_path / "a.parquet", status=2).stderr


def test_a_parquet_log_gives_what_json_lines_give(tmp_path):
    log = [
        {
            "context": {"country": "DE" if row % 3 else "FR", "age": row % 7, "tags": ["a", "b"][: 1 + row % 2]},
            "actions": [row % 2],
            "probabilities": [0.5],
            "support": [0, 1],
            "support_probabilities": [0.5, 0.5],
            "rewards": [None if row == 9 else float(row % 3 == row % 2)],
        }
        for row in range(400)
    ]
    pq.write_table(pa.Table.from_pylist(log), tmp_path / "log.parquet")
    np.save(tmp_path / "actions.npy", np.eye(2))
    flags = ["--target", "uniform", "--actions", tmp_path / "actions.npy"]
    report = result("evaluate", tmp_path / "log.parquet", *flags)
    assert report == result("evaluate", write_lines(tmp_path / "log.jsonl", log), *flags)
    assert (report["rewarded_events"], len(report["estimates"])) == (399, 4)


def test_a_sparse_file_is_a_task(tmp_path):
    lines = [f"{row % 5},{(row + 1) % 5} {row % 5}:1 {1000 + row}:0.1\n" for row in range(400)]
    (tmp_path / "train.txt").write_text("400 5000 5\n" + "".join(lines))
    assert result("inspect", tmp_path / "train.txt")["context_dim"] == 512
    flags = ["--hellinger", 3, "--supervised-rounds", 100, "--context-dim", 32]
    assert result("simulate", tmp_path / "train.txt", *flags)["rounds"] == 300
    assert result("embed", "hellinger", tmp_path / "train.txt", "--dim", 3, "-o", tmp_path / "a.npy")["actions"] == 5


@pytest.mark.parametrize("header", ["name,1,2,3", "id,2023,2024,2025"])
def test_a_header_of_numbers_is_no_action(tmp_path, header):
    (tmp_path / "items.csv").write_text(f"{header}\na,0.1,0.2,0.3\nb,0.4,0.5,0.6\n")
    assert result("inspect", tmp_path / "items.csv")["actions"] == 2


def test_the_prior_can_be_one_array_of_several(tmp_path):
    np.save(tmp_path / "items.npy", np.eye(2))
    np.savez(tmp_path / "prior.npz", other=np.eye(2), swap=np.eye(2)[::-1])
    flags = ["--context-dim", 2, "--policy", "greedy", "--prior", tmp_path / "prior.npz", "--array", "swap"]
    run("init", tmp_path / "model", "--actions", tmp_path / "items.npy", *flags)
    assert records("decide", tmp_path / "model", "-", stdin="[1, 0]\n")[0]["actions"] == [1]


def test_a_log_does_not_overwrite_its_task(tmp_path):
    for name in ("actions", "contexts"):
        np.save(tmp_path / f"{name}.npy", np.eye(2))
    (tmp_path / "labels.txt").write_text("0\n1\n")
    assert "file of the task" in run("simulate", tmp_path, "--log", tmp_path / "contexts.npy", status=2).stderr
    assert result("simulate", tmp_path)["rounds"] == 2
