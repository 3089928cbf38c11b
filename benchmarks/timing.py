"""Timing in alternation, and memory in a fresh process."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
# Each contender's calls, turn by turn.
Times = dict[str, dict[int, list[float]]]


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def race(
    contenders: Mapping[str, Callable[[int], object]], turns: int = 10, turn_seconds: float = 0.1, pause: float = 0.15
) -> Times:
    """Each contender is called with 0, 1, 2, ... They take turns, so that all meet the same machine.

    A turn starts with a pause, in which the last contender's threads stop spinning, and with one untimed call.
    A contender whose call outlasts a turn sits out until the others have had as long.
    """
    times: Times = {name: {} for name in contenders}
    calls, spent = dict.fromkeys(contenders, 0), dict.fromkeys(contenders, 0.0)
    for turn in range(turns):
        for name, contender in contenders.items():
            if spent[name] > (turn + 1) * turn_seconds:
                continue
            time.sleep(pause)
            contender(calls[name])
            taken, end = times[name].setdefault(turn, []), time.perf_counter() + turn_seconds
            while (start := time.perf_counter()) < end:
                calls[name] += 1
                contender(calls[name])
                taken.append(time.perf_counter() - start)
            calls[name] += 1
            spent[name] += max(turn_seconds, taken[-1])
    return times


def pooled(turns: dict[int, list[float]]) -> NDArray[np.float64]:
    return np.concatenate(list(turns.values()))


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    lines = [f"| {' | '.join(map(str, row))} |" for row in [header, *rows]]
    print(lines[0], "|---" * (lines[0].count("|") - 1) + "|", *lines[1:], "", sep="\n")


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    size, unit = next((pair for pair in ((1.0, "s"), (1e-3, "ms")) if seconds >= pair[0]), (1e-6, "µs"))
    return f"{figure(seconds / size)} {unit}"


def report(times: Times, baseline: str) -> None:
    """The last column compares each turn with the baseline's in that round, so it holds if the machine slows down."""

    def row(name: str) -> list[str]:
        own, theirs = (np.quantile(pooled(times[each]), [0.5, 0.99]) for each in (name, baseline))
        shared = times[name].keys() & times[baseline].keys()
        paired = np.median([np.median(times[name][turn]) / np.median(times[baseline][turn]) for turn in shared])
        return [name, *map(duration, own), *map(figure, [*(own / theirs), paired])]

    table(["", "median", "p99", f"median / {baseline}", "p99 / its p99", "turn by turn"], map(row, times))


def _peak_bytes() -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def _measured(work: Callable[..., T], *arguments: Any) -> tuple[T, int]:
    before = _peak_bytes()
    return work(*arguments), _peak_bytes() - before


def footprint(work: Callable[..., T], *arguments: Any) -> tuple[T, int]:
    """What `work` returns, and how far it raises a new process's peak resident memory, mapped files included."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measured, (work, *arguments))
