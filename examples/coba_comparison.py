"""Coba runs wideband beside its own Vowpal Wabbit SquareCB learner and a random one. Needs coba and vowpalwabbit."""

import coba
from wideband.coba import WidebandLearner


def main(rounds: int = 1500) -> dict[str, float]:
    """Returns each learner's mean reward."""
    environment = coba.Environments.from_linear_synthetic(
        rounds, n_actions=50, n_context_features=5, n_action_features=5
    )
    # These rewards mostly lie between 0 and 1, but not all of them do.
    learners = [WidebandLearner(reward_range=(-1, 2)), coba.VowpalSquarecbLearner(), coba.RandomLearner()]
    result = coba.Experiment(environment, learners).run(quiet=True)
    totals = dict.fromkeys(range(len(learners)), 0.0)
    for row in result.interactions.to_dicts():
        totals[row["learner_id"]] += row["reward"]
    return {learner.params["family"]: totals[number] / rounds for number, learner in enumerate(learners)}


if __name__ == "__main__":
    for name, reward in main().items():
        print(f"{name:10} {reward:.3f}")
