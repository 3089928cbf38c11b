"""Measure time and peak memory of the commands that read a log, on a log and on one ten times as long.

Usage: python scripts/log_scaling.py [--events 100000] [--wideband PATH]
"""

import argparse
import json
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path

ACTIONS, DIM, CONTEXT_DIM = 1000, 10, 16


def vector(draws: random.Random, length: int) -> list[float]:
    return [round(draws.gauss(0, 1), 4) for _ in range(length)]


def write_log(path: Path, events: int) -> None:
    draws = random.Random(0)
    with path.open("w") as log:
        for _ in range(events):
            support = draws.sample(range(ACTIONS), 2 * DIM)
            record = {
                "context": vector(draws, CONTEXT_DIM),
                "actions": support[:1],
                "probabilities": [1 / len(support)],
                "support": support,
                "support_probabilities": [1 / len(support)] * len(support),
                "reward": int(draws.random() < 0.1),
            }
            log.write(json.dumps(record) + "\n")


def measure(*command: object) -> str:
    """Linux reports the memory. It never reads below this script's own."""
    start = time.perf_counter()
    process = subprocess.Popen([str(word) for word in command], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise SystemExit(f"failed: {command}")
    return f"{time.perf_counter() - start:6.2f} s {usage.ru_maxrss / 1024:5.1f} MiB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=100_000)
    parser.add_argument("--wideband", default="wideband")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        catalog, model, log = (Path(name) / file for file in ("catalog.jsonl", "model", "log.jsonl"))
        draws = random.Random(1)
        catalog.write_text("".join(f"{vector(draws, DIM)}\n" for _ in range(ACTIONS)))
        measure(args.wideband, "init", model, "--actions", catalog, "--context-dim", CONTEXT_DIM, "--recipe", "paper")
        for events in (args.events, 10 * args.events):
            write_log(log, events)
            print(f"{events} events, {log.stat().st_size / 1e6:.0f} MB")
            print("  inspect          ", measure(args.wideband, "inspect", log))
            print("  learn            ", measure(args.wideband, "learn", model, log))
            print("  evaluate uniform ", measure(args.wideband, "evaluate", log, "--target", "uniform"))
            print("  evaluate a model ", measure(args.wideband, "evaluate", log, "--target", model))


if __name__ == "__main__":
    main()
