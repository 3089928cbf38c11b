import doctest
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import wideband as wb
from command import ROOT
from wideband.coba import WidebandLearner


def run_example(name):
    """In a process of its own, because PyTorch and FAISS each bring an OpenMP runtime."""
    code = f"import runpy; print(runpy.run_path({str(ROOT / 'examples' / name)!r})['main']())"
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("name", ["torch_model.py", "faiss_argmax.py", "qdrant_retriever.py"])
def test_the_example_learns(name):
    first, *_, last = map(float, run_example(name).strip("[]\n").split(","))
    assert last > max(first, 0.5)


def test_coba_runs_wideband_beside_vowpal_wabbit():
    rewards = runpy.run_path(str(ROOT / "examples/coba_comparison.py"))["main"]()
    assert min(rewards["wideband"], rewards["vw"]) > rewards["Random"] + 0.05


@pytest.mark.parametrize(
    "actions", [[0, 1, 2], ["a", "b", "c"], [{"a": 1}, {"b": 1}, {"c": 1}], [(1, 0, 0), (0, 1, 0), (0, 0, 1)]]
)
@pytest.mark.parametrize("context", [None, 3, ("DE", 0.5), {7: 1.0}])
def test_the_coba_learner_takes_every_kind_of_feature(actions, context):
    learner, hits = WidebandLearner(), []
    for _ in range(400):
        action, probability, extra = learner.predict(context, actions)
        hits.append(action == actions[1])
        learner.learn(context, action, float(hits[-1]), probability, **extra)
    assert sum(hits[-100:]) > 70


@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{page}.md" for page in ("python", "histories", "search", "reranking", "rules"))]
)
def test_the_manuals_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
        exec(snippet, names)
    assert names["bandit"].decisions > 0


def test_the_package_docstring_runs():
    assert tuple(doctest.testmod(wb)) == (0, 4)


def test_the_coba_learner_takes_batches_and_missing_values():
    import coba

    class Gaps:
        def filter(self, interactions):
            for turn, interaction in enumerate(interactions):
                context = list(interaction["context"])
                context[turn % 3] = [context[turn % 3], None, float("nan"), context[turn % 3]][turn % 4]
                yield {**interaction, "context": context}

    world = coba.Environments.from_linear_synthetic(1500, n_actions=4, n_context_features=3, n_action_features=3)
    for size in (1, 3, 10):
        [environment] = world.filter(Gaps()).batch(size)
        learners = (WidebandLearner(reward_range=(-5, 5)), coba.RandomLearner())
        ours, random = ([row["reward"] for row in coba.SequentialCB().evaluate(environment, each)] for each in learners)
        assert np.mean(ours) > np.mean(random) + 0.03
