import json
import os
import re
import subprocess
import sys
from pathlib import Path

from command import BINARY, ROOT, result


def test_the_tutorial_runs_and_beats_the_logged_policy(tmp_path):
    (tmp_path / "scripts").symlink_to(ROOT / "scripts")
    path = os.pathsep.join([str(BINARY.parent), str(Path(sys.executable).parent), os.environ["PATH"]])
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL))
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=tmp_path,
        check=False,
        env={**os.environ, "PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1])["actions"][0].startswith("sku-")

    report = result("evaluate", tmp_path / "april.csv", "--target", tmp_path / "shop", "--action-column", "shown")
    assert report["estimates"]["dr"]["trusted"]
    assert report["estimates"]["dr"]["ci"][0] > report["logged_reward"]
