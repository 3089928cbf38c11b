"""Plays a world through pgvector with an HNSW index, and times a decision beside a plain nearest-neighbour query.

pip install 'psycopg[binary]'
database.py WORLDS_DIR NAME     # WIDEBAND_PGVECTOR names the folder of a PostgreSQL's programs that has pgvector
database.py sizes               # the time and memory of a start, for two sizes of table
"""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psycopg
import wideband as wb
from world import World

sys.path.append(str(Path(__file__).parents[1]))
from timing import footprint, timed

NOBODY = 65_534


@contextlib.contextmanager
def server() -> Iterator[str]:
    """The URL of a PostgreSQL of our own, on loopback. It refuses to run as root."""
    programs, user = Path(os.environ["WIDEBAND_PGVECTOR"]), NOBODY if os.getuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder, socket.socket() as free:
        os.chown(folder, user or os.getuid(), -1)
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
        free.close()

        def run(program: str, *arguments: str) -> None:
            command = [str(programs / program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "--no-sync", "--locale=C", "-E", "UTF8", "-U", "shop", "-A", "trust")
        run("pg_ctl", "-o", f"-h 127.0.0.1 -p {port} -k '' -c fsync=off", "-l", "log", "start")
        try:
            url = f"postgres://shop:sesame@127.0.0.1:{port}/postgres"
            with psycopg.connect(url) as connection:
                connection.execute("CREATE EXTENSION vector")
            yield url
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


def create(url: str, table: str, rows: np.ndarray, index: str = "vector_ip_ops", method: str = "hnsw") -> None:
    with psycopg.connect(url) as connection, connection.cursor() as cursor:
        cursor.execute(f"CREATE TABLE {table} (id bigint PRIMARY KEY, embedding vector({rows.shape[1]}))")
        with cursor.copy(f"COPY {table} FROM STDIN") as copy:
            for at, row in enumerate(rows.tolist()):
                copy.write_row((at, str(row)))
        cursor.execute(f"CREATE INDEX ON {table} USING {method} (embedding {index}); ANALYZE {table}")


def play(world: World, actions: Any) -> tuple[wb.Bandit, float]:
    bandit = wb.Bandit(actions, prior="identity", seed=1)
    seen, liked, rewards = world.seen(), world.liked(), []
    for user in world.visits(1).tolist():
        decision = bandit.decide(world.contexts[user], exclude=seen[user], user=user)
        seen[user].append(decision.action)
        rewards.append(float(decision.action in liked[user]))
        bandit.learn(decision, rewards[-1])
    return bandit, float(np.mean(rewards))


def race(url: str, bandit: wb.Bandit, contexts: np.ndarray) -> None:
    times, query = [], "SELECT id, embedding FROM items ORDER BY embedding <#> %s::vector LIMIT %s"
    with psycopg.connect(url, autocommit=True, options="-c hnsw.iterative_scan=relaxed_order") as connection:
        for user, context in enumerate(contexts):
            text, start = str(context.tolist()), time.perf_counter()
            decision = bandit.decide(context, user=user)
            decided, rows = time.perf_counter(), len(json.loads(decision.to_json())["candidates"]["id"])
            asked = time.perf_counter()
            connection.execute(query, (text, rows), prepare=True, binary=True).fetchall()
            times.append((decided - start, time.perf_counter() - asked, rows))
    ours, plain, count = np.median(times, axis=0)
    print(f"a decision {ours * 1e3:.2f} ms, a query for its {count:.0f} rows {plain * 1e3:.2f} ms: {ours / plain:.2f}")


def start(url: str, table: str) -> float:
    return timed(lambda: wb.Bandit(wb.PgVector(url, table=table), prior="identity"))[1]


def sizes(url: str) -> None:
    """The index is an inverted file, which is far quicker to build."""
    for count in (100_000, 1_000_000):
        create(url, f"rows_{count}", np.random.default_rng(0).normal(size=(count, 16)).round(3), method="ivfflat")
        seconds, peak = footprint(start, url, f"rows_{count}")
        print(f"{count:,} rows: a start takes {seconds:.2f} s and {peak / 1e6:.0f} MB")


def compare(url: str, world: World) -> None:
    create(url, "items", world.actions)
    (trained, remote), (_, local) = play(world, wb.PgVector(url)), play(world, world.actions)
    print(f"{world.name}: {remote:.4f} through pgvector, {local:.4f} in memory: {remote / local:.2f}")
    race(url, trained, world.contexts[:2000])


if __name__ == "__main__":
    with server() as address:
        if sys.argv[1:] == ["sizes"]:
            sizes(address)
        else:
            compare(address, World(Path(sys.argv[1]), sys.argv[2]))
