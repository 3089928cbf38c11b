"""How well `evaluate` values a further-trained model from logs, and what `explore` costs for that.

    off_policy.py WORLDS_DIR NAME ... [--explore 0.05 0.1 0.2] [--logs 20] [--events 50000]

The logger has learned from the first half of a world's visits, and the target from all of them. Both are then frozen.
Each logged visit excludes all that its user was shown in training, so the target cannot repeat a click it has seen.
The likes give the target's true value on each log's visits.
"""

import argparse
import copy
import warnings
from pathlib import Path

import numpy as np
import wideband as wb
from world import World


class Experiment:
    def __init__(self, world: World) -> None:
        self.world, self.seen, self.liked = world, world.seen(), world.liked()
        self.target = wb.Bandit(world.actions, prior="identity")
        first, second = np.array_split(world.visits(0), 2)
        self.train(first)
        self.logger = copy.deepcopy(self.target)
        self.train(second)

    def train(self, visits: np.ndarray) -> None:
        for user in visits.tolist():
            decision = self.decide(self.target, user)
            self.seen[user].append(decision.action)
            self.target.learn(decision, float(decision.action in self.liked[user]))

    def decide(self, bandit: wb.Bandit, user: int) -> wb.Decision:
        return bandit.decide(self.world.contexts[user], exclude=self.seen[user], user=user)

    def values(self, bandit: wb.Bandit, draws: int = 4) -> np.ndarray:
        """The bandit's expected reward from each user, over a few draws of its spanner."""

        def expected(user: int) -> float:
            decision = self.decide(bandit, user)
            pairs = zip(decision.support, decision.support_probabilities, strict=True)
            return sum(probability for action, probability in pairs if action in self.liked[user])

        return np.array([np.mean([expected(user) for _ in range(draws)]) for user in range(len(self.liked))])

    def row(self, explore: float, logs: int, events: int) -> str:
        self.logger.configure(explore=explore)
        values, results = self.values(self.target), []
        for seed in range(logs):
            users = np.random.default_rng([1, seed]).integers(len(values), size=events)
            log = [(self.decide(self.logger, user), self.liked[user]) for user in users.tolist()]
            rewarded = [decision.with_rewards(decision.action in liked) for decision, liked in log]
            report = wb.evaluate(rewarded, self.target, linear=False)
            dr, truth = report.estimates["dr"], values[users].mean()
            error, is_covered = dr.value / truth - 1, dr.ci[0] <= truth <= dr.ci[1]
            width = (dr.ci[1] - dr.ci[0]) / truth
            counts = (abs(error) <= 0.1, is_covered)
            results.append((error, error**2, width, report.unsupported_probability, dr.effective_sample_size, *counts))
        bias, squared, width, unsupported, effective, close, covered = np.mean(results, axis=0)
        cells = [f"`{self.world.name}`", explore, f"{self.values(self.logger).mean():.4f}", f"{values.mean():.4f}"]
        cells += [f"{unsupported:.1%}", f"{effective:.0f}", f"{bias:+.1%}", f"{squared**0.5:.1%}", f"{width:.0%}"]
        cells += [f"{share * logs:.0f} of {logs}" for share in (close, covered)]
        return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("worlds", type=Path)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--explore", type=float, nargs="+", default=[0, 0.05, 0.1, 0.2])
    parser.add_argument("--logs", type=int, default=20)
    parser.add_argument("--events", type=int, default=50_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        "| World | `explore` | Logger earns | Target earns | Unsupported | Effective events | Bias | RMS error ", end=""
    )
    print("| Interval's width | Within 10% | Covers |\n" + "|---" * 11 + "|")
    for name in options.names:
        experiment = Experiment(World(options.worlds, name))
        for explore in options.explore:
            print(experiment.row(explore, options.logs, options.events), flush=True)


if __name__ == "__main__":
    main()
