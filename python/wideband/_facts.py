"""What can be read off a bandit."""

import json
from typing import Any

from . import _native, _policies
from ._policies import Policy


class Facts:
    """The properties of `Bandit`."""

    _native: _native.Bandit

    @property
    def ids(self) -> list[Any] | None:
        """The ids in the catalog now, in the order of their last change, or None if there is no catalog."""
        return self._native.ids()

    @property
    def dim(self) -> int:
        """The length of an embedding."""
        return int(self._describe()["dim"])

    @property
    def context_dim(self) -> int:
        """The length of a context."""
        return self._native.context_dim

    @property
    def policy(self) -> Policy:
        """The policy."""
        return _policies.from_settings(self._describe()["settings"]["policy"])

    @property
    def decisions(self) -> int:
        """The number of decisions made."""
        return int(self._describe()["decisions"])

    @property
    def updates(self) -> int:
        """The number of rewards learned."""
        return int(self._describe()["updates"])

    @property
    def explore(self) -> float:
        """The least share of decisions that do not show the best item."""
        return float(self._describe()["settings"]["explore"])

    @property
    def users(self) -> int:
        """The number of users that something is known of."""
        return int(self._describe()["users"])

    @property
    def interactions(self) -> int:
        """How many interactions the users' histories hold, clicks included."""
        return int(self._describe()["interactions"])

    @property
    def relaxed_spanners(self) -> int:
        """How many decisions since it was built or loaded had substitutes in their spanner, unchecked against C."""
        return int(self._describe()["relaxed_spanners"])

    @property
    def unknown_ids(self) -> int:
        """How many ids in `allow`, `exclude` and `history` were passed over since it was built or loaded."""
        return int(self._describe()["unknown_ids"])

    @property
    def discounted_rewards(self) -> int:
        """How many rewards were capped or counted for less: outliers, and one user's endless clicks on one item."""
        return int(self._describe()["discounted_rewards"])

    @property
    def unknown_features(self) -> int:
        """How many named features since it was built or loaded had a name that training never saw."""
        return int(self._describe()["unknown_features"])

    def _describe(self) -> Any:
        return json.loads(self._native.describe())

    @property
    def index_recall(self) -> dict[str, Any] | None:
        """How an approximate index does on real requests: its `recall`, `checks`, `target` and `share`."""
        found: dict[str, Any] | None = self._describe()["index_recall"]
        return found
