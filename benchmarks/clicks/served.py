"""Plays a recommendation world through the service.

    served.py WORLDS_DIR NAME library [SEEDS]    # one server beside the library, both with the table of interactions
    served.py WORLDS_DIR NAME URL [SEEDS]        # one server beside three replicas, without the table

Visits come at a fixed pace, and a click comes a while after its decision. Beside the library, which learns at once, the
reward window lasts 2,000 decisions. With replicas it lasts 200, and each request goes to a random one. The URL is such
as postgres://user@localhost/postgres; the script creates its own databases.
"""

import contextlib
import http.client
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from play import wideband
from world import World

COMMAND = os.environ.get("WIDEBAND_BIN", "wideband")
VISITS_PER_SECOND, WINDOW_SECONDS, CLICK_SECONDS = 200, 1.0, 0.3
LONG_WINDOW_SECONDS = 2000 / VISITS_PER_SECOND


@contextlib.contextmanager
def new_database(url: str) -> Iterator[str]:
    name = f"wideband_replay_{os.getpid()}"
    subprocess.run(["psql", "-Xq", url, "-c", f"CREATE DATABASE {name}"], check=True)
    try:
        yield urlsplit(url)._replace(path=f"/{name}").geturl()
    finally:
        subprocess.run(["psql", "-Xq", url, "-c", f"DROP DATABASE {name} WITH (FORCE)"], check=True)


@contextlib.contextmanager
def server(model: Path, flags: list[str]) -> Iterator[http.client.HTTPConnection]:
    arguments = [COMMAND, "serve", str(model), "--listen", "127.0.0.1:0"]
    with subprocess.Popen([*arguments, *flags], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr
            yield http.client.HTTPConnection(process.stderr.readline().split("//")[-1].strip())
        finally:
            process.terminate()


def post(connection: http.client.HTTPConnection, path: str, body: dict[str, Any]) -> Any:
    connection.request("POST", path, json.dumps(body).encode())
    reply = connection.getresponse()
    answer = json.load(reply)
    if reply.status != 200:
        raise RuntimeError(f"{path}: {answer}")
    return answer


def play(world: World, seed: int, servers: list[http.client.HTTPConnection]) -> tuple[float, float]:
    """The mean reward, and the visits per second that were kept up."""
    rng, seen, liked, visits = np.random.default_rng(seed), world.seen(), world.liked(), world.visits(seed).tolist()
    clicks: deque[tuple[float, str]] = deque()
    earned, start = 0, time.monotonic()
    for number, user in enumerate(visits):
        time.sleep(max(0.0, start + number / VISITS_PER_SECOND - time.monotonic()))
        request = {"context": world.contexts[user].tolist(), "user": user, "exclude": seen[user]}
        decision = post(servers[rng.integers(len(servers))], "/v1/decisions", request)
        seen[user].append(decision["actions"][0])
        if decision["actions"][0] in liked[user]:
            earned += 1
            clicks.append((time.monotonic() + CLICK_SECONDS, decision["id"]))
        while clicks and clicks[0][0] <= time.monotonic():
            post(servers[rng.integers(len(servers))], f"/v1/decisions/{clicks.popleft()[1]}/reward", {"reward": 1})
    return earned / len(visits), len(visits) / (time.monotonic() - start)


def run(world: World, seed: int, url: str | None, has_table: bool = False) -> tuple[float, float]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        np.save(folder / "actions.npy", world.actions)
        init = [COMMAND, "init", str(folder / "model"), "--actions", str(folder / "actions.npy"), "--seed", str(seed)]
        init += ["--context-dim", str(world.contexts.shape[1]), "--prior", "identity"]
        subprocess.run(init, check=True, capture_output=True)
        flags = ["--reward-window", str(LONG_WINDOW_SECONDS if has_table else WINDOW_SECONDS)]
        flags += ["--store", stack.enter_context(new_database(url))] if url else []
        servers = [stack.enter_context(server(folder / "model", flags)) for _ in range(3 if url else 1)]
        if has_table:
            table = np.column_stack(world.interactions())
            np.savetxt(folder / "table.csv", table, fmt="%d", delimiter=",", header="user,item", comments="")
            add = [COMMAND, "add-interactions", url or str(folder / "model"), str(folder / "table.csv")]
            subprocess.run(add, check=True, stdout=subprocess.DEVNULL)
        return play(world, seed, servers)


def report(label: str, runs: list[tuple[float, float]]) -> float:
    rewards, paces = np.transpose(runs)
    print(f"{label}: {rewards.mean():.4f} of {rewards.round(4)}, {paces.min():.0f} visits/s", flush=True)
    return float(rewards.mean())


if __name__ == "__main__":
    worlds, name, rival, *count = sys.argv[1:]
    played, seeds = World(Path(worlds), name), range(1, 1 + int(count[0] if count else 3))
    if rival == "library":
        runs = [run(played, seed, None, has_table=True) for seed in seeds]
        # A machine that cannot keep up the pace has fewer decisions in a window.
        window = LONG_WINDOW_SECONDS * min(pace for _, pace in runs)
        served = report(f"{name}, one server with a window of {window:.0f} decisions", runs)
        library = np.mean([wideband(played, seed, "informed") for seed in seeds])
        print(f"{name}, the library: {library:.4f}; the server earns {served / library:.3f} of that")
    else:
        for label, store in [("one server", None), ("three replicas", rival)]:
            report(f"{name}, {label}", [run(played, seed, store) for seed in seeds])
