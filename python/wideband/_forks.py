"""Notices the bandits that a forked child has inherited, whose draws would repeat the parent's.

It also has a fork wait for the calls that other threads are making.
"""

import os
import warnings
import weakref

from . import _native


class Draws:
    """Whether a bandit's next draws are also another process's."""

    def __init__(self) -> None:
        self.are_shared = False
        _ALL.add(self)

    def warn(self) -> None:
        self.are_shared = False
        warnings.warn(
            "this bandit was inherited by a fork, so its draws and decision ids repeat the parent's; call "
            "bandit.skip_to(bandit.decisions + worker * 10**12) in each child, with workers numbered from 1",
            stacklevel=3,
        )


_ALL: weakref.WeakSet[Draws] = weakref.WeakSet()


def _after_fork() -> None:
    _native.after_fork(True)
    for draws in _ALL:
        draws.are_shared = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_native.before_fork, after_in_parent=lambda: _native.after_fork(False), after_in_child=_after_fork
    )
