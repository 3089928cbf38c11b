"""Drives the built command, which the environment variable WIDEBAND_BIN names."""

import json
import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("WIDEBAND_BIN", ROOT / "target" / "debug" / "wideband")).resolve()


def run(*arguments, stdin=None, status=0):
    done = subprocess.run(
        [BINARY, *map(str, arguments)], input=stdin, check=False, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == status, done.stderr
    return done


def result(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


def records(*arguments, **options):
    return [json.loads(line) for line in run(*arguments, **options).stdout.splitlines()]


def write_lines(path, values):
    path.write_text("".join(json.dumps(value) + "\n" for value in values))
    return path
