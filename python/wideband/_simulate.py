"""Playing labelled data as a bandit, and tuning on it. Each seed of each trial is one job."""

import json
import os
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from . import _convert, _native, _policies
from ._catalog import Catalog, native_catalog
from ._convert import Path


class Task:
    """A labelled data set. In each round the labelled actions earn 1 and all others 0.

    Args:
        catalog: The actions, or None if the simulation makes Hellinger embeddings.
        contexts: A T x m array, or a file's path.
        labels: For each round, the rows of the catalog that are right.
    """

    def __init__(self, catalog: Catalog | None, contexts: ArrayLike | Path, labels: Iterable[Iterable[int]]) -> None:
        self._build(catalog, _convert.matrix("contexts", contexts), _convert.labels(labels))

    @classmethod
    def load(cls, path: Path, **file_options: Any) -> "Task":
        """Reads a task as the command's `simulate` does."""
        actions, contexts, labels, messages = _native.read_task(path, _convert.file_options(file_options))
        _convert.warn(messages)
        task = cls.__new__(cls)
        task._build(None if actions is None else Catalog._wrap(_native.Catalog(actions, None)), contexts, labels)
        return task

    def _build(self, catalog: Catalog | None, contexts: _native.Matrix, labels: list[list[int]]) -> None:
        self._catalog, self._contexts, self._labels = catalog, contexts, labels
        self._native = _native.Task(None if catalog is None else native_catalog(catalog), contexts, labels)

    def __reduce__(self) -> tuple[Any, ...]:
        return Task, (self._catalog, self._contexts.to_numpy(), self._labels)

    def __repr__(self) -> str:
        return f"Task({len(self._labels)} rounds, context_dim={self._contexts.shape[1]}, {self._catalog})"


@dataclass(frozen=True, kw_only=True)
class Report:
    """What a simulation earned. The fields are those of the command's `simulate --json`."""

    rounds: int
    actions: int
    reward: float
    reward_ci: tuple[float, float] | None
    rewards: list[float]
    best_constant: float
    seconds: float


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One setting that was tried, as keyword arguments for `Bandit` or `simulate`, and its reward."""

    settings: dict[str, Any]
    reward: float


@dataclass(frozen=True)
class Job:
    run: str
    prior: Any

    def play(self, task: Task) -> dict[str, Any]:
        return dict(json.loads(task._native.run(self.run, _convert.prior(self.prior))))


Runner: TypeAlias = Callable[[Task, list[Job]], list[dict[str, Any]]]

_PLAY_DEFAULTS = {"rounds": None, "supervised_rounds": 0, "k": 1, "explore_slots": 1, "hellinger": None}


class Plan:
    """The options of `simulate`, sorted into how to play and the bandit's settings."""

    def __init__(self, task: Task | Path, seeds: int, options: dict[str, Any]) -> None:
        self.task, self.seeds = task if isinstance(task, Task) else Task.load(task), _convert.count("seeds", seeds)
        if self.seeds == 0:
            raise ValueError("seeds must be at least 1")
        self.prior = _convert.prior(options.pop("prior", None))
        self.play = {name: options.pop(name, default) for name, default in _PLAY_DEFAULTS.items()}
        policy = options.pop("policy", "spanner-igw")
        self.play["skyline"] = policy == "supervised"
        policy, seed = "greedy" if self.play["skyline"] else policy, _convert.count("seed", options.pop("seed", 0))
        self.settings = {**options, "policy": _policies.to_settings(policy), "seed": seed}

    def jobs(self, settings: dict[str, Any]) -> list[Job]:
        prior = self.prior.to_numpy() if isinstance(self.prior, _native.Matrix) else self.prior
        seeded = ({**settings, "seed": (settings["seed"] + offset) % (1 << 64)} for offset in range(self.seeds))
        return [Job(_convert.to_json("an option", {**self.play, "settings": each}), prior) for each in seeded]

    def simulate(self, runner: Runner) -> Report:
        start = time.perf_counter()
        results = runner(self.task, self.jobs(self.settings))
        first, rewards = results[0], [result["reward"] for result in results]
        reward, interval = _native.summarise(rewards)
        seconds = time.perf_counter() - start
        shared = {name: first[name] for name in ("rounds", "actions", "best_constant")}
        return Report(**shared, reward=reward, reward_ci=interval, rewards=rewards, seconds=seconds)

    def tune(self, runner: Runner, trials: int) -> list[Trial]:
        base = _convert.to_json("an option", self.settings)
        candidates = json.loads(self.task._native.candidates(base, _convert.count("trials", trials)))
        results = iter(runner(self.task, [job for settings in candidates for job in self.jobs(settings)]))

        def trial(settings: dict[str, Any]) -> Trial:
            reward, _ = _native.summarise([next(results)["reward"] for _ in range(self.seeds)])
            policy, reward_range = _policies.from_settings(settings["policy"]), tuple(settings["reward_range"])
            arguments = {"policy": policy, "reward_range": reward_range, "seed": self.settings["seed"]}
            return Trial(settings=settings | arguments, reward=reward)

        return sorted(map(trial, candidates), key=lambda tried: -tried.reward)


def _on_threads(task: Task, jobs: list[Job]) -> list[dict[str, Any]]:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(lambda job: job.play(task), jobs))


def simulate(task: Task | Path, *, seeds: int = 1, **options: Any) -> Report:
    """Plays a labelled data set as a bandit, on all cores, with the same results as the command.

    Args:
        task: A `Task` or its path.
        seeds: How many seeds to run, starting at `seed`.
        **options: The keyword arguments of `Bandit`, where the policy may also be "supervised"; and `rounds`,
            `supervised_rounds`, `k`, `explore_slots` and `hellinger`, as the command has them.
    """
    return Plan(task, seeds, options).simulate(_on_threads)


def tune(task: Task | Path, *, trials: int = 59, seeds: int = 1, **options: Any) -> list[Trial]:
    """Searches at random for the learning rate and γ or ε, on seeds that `simulate` does not use.

    It takes the options of `simulate`, and does not search a value that they give. The best trial comes first.
    """
    return Plan(task, seeds, options).tune(_on_threads, trials)
