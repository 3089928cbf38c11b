import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
from command import BINARY, ROOT, result, run


def commands(page):
    return re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def run_script(script, folder):
    for name in ("scripts", "examples"):
        (folder / name).symlink_to(ROOT / name)
    path = os.pathsep.join([str(BINARY.parent), str(Path(sys.executable).parent), os.environ["PATH"]])
    # A script that fails must not leave its server running.
    script = "trap 'kill $(jobs -p) 2> /dev/null || true' EXIT\n" + script
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=folder,
        check=False,
        env={**os.environ, "PATH": path, "no_proxy": "127.0.0.1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_tutorial_measures_a_lift(tmp_path):
    # Each user likes most films of one of four genres, which the popular ranking cannot know.
    liked = (np.arange(300)[:, None] // 2 % 4 == np.arange(160) % 4) & (
        np.random.default_rng(0).random((300, 160)) < 0.8
    )
    rows = "".join(f"{user}\t{item}\t5\t0\n" for user, item in np.argwhere(liked))
    (tmp_path / "ratings.tsv").write_text("user_id\titem_id\trating\ttimestamp\n" + rows)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    download, *rest = commands("tutorial.md")
    assert "ratings.tsv" in download
    printed = run_script("".join(rest).replace("8080", str(port)), tmp_path)

    lift = result("lift", tmp_path / "log.jsonl")
    assert lift["bandit"]["decisions"] + lift["baseline"]["decisions"] == 150 * 30 and lift["ci"][0] > 0
    assert "has learned from" in run("evaluate", tmp_path / "log.jsonl", "--target", tmp_path / "films").stderr
    assert '"lift":' in printed and "excludes zero" in (tmp_path / "lift.html").read_text()


def test_a_model_from_a_log_beats_the_logged_policy(tmp_path):
    printed = run_script("".join(commands("from-a-log.md")), tmp_path)
    assert json.loads(printed.splitlines()[-1])["actions"][0].startswith("sku-")

    report = result("evaluate", tmp_path / "april.csv", "--target", tmp_path / "shop", "--action-column", "shown")
    assert report["estimates"]["dr"]["trusted"] and report["unsupported_probability"] == 0
    assert report["estimates"]["dr"]["ci"][0] > report["logged_reward"]
