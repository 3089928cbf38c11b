"""Ctrl-C and forks, while a bandit is busy."""

import os
import signal
import threading
import time
from pathlib import Path

import pytest
import wideband as wb

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")]


def log_of(rows: int, folder: Path) -> Path:
    (folder / "log.csv").write_text("item,click\n" + "0,1\n1,0\n0,0\n1,1\n" * (rows // 4))
    return folder / "log.csv"


def test_ctrl_c_ends_learn_log_and_leaves_the_bandit_as_it_was(tmp_path: Path) -> None:
    bandit, log = wb.Bandit(range(2)), log_of(4_000_000, tmp_path)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.2)
            bandit.learn_log(log)
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert bandit.updates == 0


def outcome_in_a_child(bandit: wb.Bandit) -> int:
    """0 if it decided, 1 if it was refused, and less than 0 if it hung."""
    if (child := os.fork()) == 0:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(10)
        try:
            bandit.decide()
            os._exit(0)
        except RuntimeError as error:
            os._exit(1 if "was forked" in str(error) else 2)
        finally:
            os._exit(2)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def test_a_child_that_is_forked_while_a_thread_learns_can_decide(tmp_path: Path) -> None:
    bandit, log, done = wb.Bandit(range(2)), log_of(2000, tmp_path), threading.Event()

    def learn() -> None:
        while not done.is_set():
            bandit.learn_log(log)

    (thread := threading.Thread(target=learn)).start()
    try:
        assert [outcome_in_a_child(bandit) for _ in range(5)] == [0] * 5
    finally:
        done.set()
        thread.join()


def test_a_call_that_outlasts_the_fork_is_an_error_in_the_child(tmp_path: Path) -> None:
    bandit = wb.Bandit(range(2))
    os.mkfifo(pipe := tmp_path / "pipe")
    (thread := threading.Thread(target=bandit.learn_log, args=[pipe])).start()
    with pipe.open("w") as writer:
        start = time.monotonic()
        assert outcome_in_a_child(bandit) == 1 and time.monotonic() - start < 10
        writer.write("item,click\n0,1\n")
    thread.join()
    assert bandit.updates == 1
