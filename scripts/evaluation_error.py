"""Measure each estimator's error on a task, where the labels give the true value.

Usage: python scripts/evaluation_error.py TASK [--logs 50] [--wideband PATH]

One model plays the first fifth of the shuffled rounds and is then frozen as the logging policy. A copy plays on to
three fifths and is frozen as the target. The logging policy writes independent logs on the remaining rounds.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

Record = dict[str, Any]
ROUNDS_PER_UPDATE = 128


class Experiment:
    def __init__(self, command: str, task: Path, folder: Path) -> None:
        self.command, self.folder = command, folder
        self.contexts = np.load(task / "contexts.npy", mmap_mode="r")
        self.labels = [set(map(int, line.split())) for line in (task / "labels.txt").read_text().splitlines()]

    def run(self, *arguments: object) -> str:
        return subprocess.run([self.command, *map(str, arguments)], check=True, capture_output=True, text=True).stdout

    def play(self, model: Path, rounds: list[int]) -> list[Record]:
        """Decide on the rounds, and write the records with their rewards to log.jsonl."""
        np.save(self.folder / "contexts.npy", self.contexts[rounds])
        records = [json.loads(line) for line in self.run("decide", model, self.folder / "contexts.npy").splitlines()]
        for record, index in zip(records, rounds, strict=True):
            record["rewards"] = [int(record["actions"][0] in self.labels[index])]
        (self.folder / "log.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
        return records

    def train(self, model: Path, rounds: list[int]) -> None:
        for start in range(0, len(rounds), ROUNDS_PER_UPDATE):
            self.play(model, rounds[start : start + ROUNDS_PER_UPDATE])
            self.run("learn", model, self.folder / "log.jsonl")

    def true_value(self, model: Path, rounds: list[int]) -> float:
        total = 0.0
        for record, index in zip(self.play(model, rounds), rounds, strict=True):
            support = zip(record["support"], record["support_probabilities"], strict=True)
            total += sum(probability for action, probability in support if action in self.labels[index])
        return total / len(rounds)


def summarise(title: str, truth: float, reports: list[Record]) -> None:
    unsupported = np.mean([report["unsupported_probability"] for report in reports])
    print(f"\n{title}: true value {truth:.4f}, unsupported probability {unsupported:.0%}")
    for name in ("ips", "snips", "dr", "linear"):
        estimates = [report["estimates"][name] for report in reports if name in report["estimates"]]
        errors = np.array([estimate["value"] - truth for estimate in estimates])
        covered = sum(estimate["ci"][0] <= truth <= estimate["ci"][1] for estimate in estimates)
        trusted = sum(estimate["trusted"] for estimate in estimates)
        print(
            f"{name:6}  bias {errors.mean():+.4f}  RMSE {np.sqrt(np.mean(errors**2)):.4f}  "
            f"covered {covered}, trusted {trusted} of {len(estimates)}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", type=Path)
    parser.add_argument("--logs", type=int, default=50)
    parser.add_argument("--wideband", default="wideband")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        experiment = Experiment(args.wideband, args.task, folder)
        rounds: list[int] = np.random.default_rng(0).permutation(len(experiment.labels)).tolist()
        fifth, logger, target = len(rounds) // 5, folder / "logger", folder / "target"
        actions, context_dim = args.task / "actions.npy", experiment.contexts.shape[1]
        experiment.run("init", logger, "--actions", actions, "--context-dim", context_dim, "--recipe", "paper")
        experiment.train(logger, rounds[:fifth])
        shutil.copytree(logger, target)
        experiment.train(target, rounds[fifth : 3 * fifth])

        held_out = rounds[3 * fifth :]
        truth = experiment.true_value(target, held_out)
        uniform = float(np.mean([len(experiment.labels[index]) for index in held_out])) / len(np.load(actions))
        print(f"{len(held_out)} events per log; logging policy's value {experiment.true_value(logger, held_out):.4f}")
        of_target, of_uniform = [], []
        for _ in range(args.logs):
            experiment.play(logger, held_out)
            evaluate = ["evaluate", folder / "log.jsonl", "--json", "--target"]
            of_target.append(json.loads(experiment.run(*evaluate, target)))
            of_uniform.append(json.loads(experiment.run(*evaluate, "uniform", "--actions", actions)))
        summarise("the further trained model", truth, of_target)
        summarise("uniform", uniform, of_uniform)


if __name__ == "__main__":
    main()
