"""The one loop that joins actions, a model and a policy."""

import json
import os
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _attributes, _contexts, _convert, _forks, _native, _policies, _requests, _retrievers, _tables
from ._attributes import Attributes
from ._callbacks import ActionSpace, Model, ModelAdapter, SpaceAdapter
from ._catalog import Catalog
from ._contexts import Context
from ._convert import Id, Ids, Path
from ._facts import Facts
from ._native import Decision
from ._policies import Policy
from ._requests import DecisionKeys, Keys, Ranking, is_id, one_or_many
from ._retrievers import PgVector, Retriever
from ._spaces import Space
from ._tables import Data

if TYPE_CHECKING:
    from typing_extensions import Unpack

_HASHED_DIM = 64


class Bandit(Facts):
    """Picks an action for a context, says with what probability, and learns from the reward.

    The defaults need no tuning. Any number of threads may use one bandit; their decisions run at the same time.

    Args:
        catalog: A `Catalog` or what it takes, such as a table or a list of ids; a built-in space such as `Matchings`;
            your own `ActionSpace`; a `PgVector` or your own `Retriever`;
            or None if each call to `decide` brings its own `candidates`.
        context_dim: The length of a context, or the number of positions that named features are hashed to. The
            default is the prior's, or else 64.
        policy: A policy such as `SpannerGreedy(epsilon=0.05)`, or its name.
        model: "bilinear", "deep", "linear" (one g for all contexts), or your own `Model`.
        prior: A d x m matrix P, a file's path or "identity". The first ranking is by `embedding @ P @ context`.
        reward_range: The lowest and highest possible reward.
        seed: Fixes every draw.
        action_dim: Without a catalog, the length of the embeddings that each call brings, unless they have ids.
        recipe: "auto", or "paper" for Adam with a constant γ.
        loss: Overrides the recipe's loss.
        learning_rate: Overrides the recipe's step size.
        action_bias: Adds a learned bias for each action to the paper's recipe.
        horizon: Takes γ or ε from the paper's theorems for this many rounds.
        regret_bound: The theorems' bound on the model's total excess square loss.
        explore: The least share of decisions that do not show the best item, so that their log can value other models.
        max_users: How many users to remember. The longest unseen go first.
        max_interactions: How many interactions all histories may hold together.
        max_ids: How many ids of candidates that are in no catalog to remember.
        separate_copies: Lets items with equal embeddings learn apart.
        without: Parts of the default recipe to switch off, to measure what they add.
    """

    def __init__(
        self,
        catalog: Catalog | PgVector | Retriever | ActionSpace | ArrayLike | Data | None,
        context_dim: int | None = None,
        *,
        policy: Policy | str = "spanner-igw",
        model: Model | str = "bilinear",
        prior: ArrayLike | Data | None = None,
        reward_range: tuple[float, float] = (0.0, 1.0),
        seed: int = 0,
        action_dim: int | None = None,
        recipe: Literal["auto", "paper"] = "auto",
        loss: Literal["log", "square"] | None = None,
        learning_rate: float | None = None,
        action_bias: bool = False,
        horizon: int | None = None,
        regret_bound: float | None = None,
        explore: float = 0.0,
        max_users: int = 1_000_000,
        max_interactions: int = 50_000_000,
        max_ids: int = 1_000_000,
        separate_copies: bool = False,
        without: Iterable[str] = (),
    ) -> None:
        settings = {
            "policy": _policies.to_settings(policy),
            "model": model if isinstance(model, str) else "bilinear",
            "reward_range": _reward_range(reward_range),
            "seed": _convert.count("seed", seed),
            "recipe": recipe,
            "loss": loss,
            "learning_rate": learning_rate,
            "action_bias": action_bias,
            "horizon": None if horizon is None else _convert.count("horizon", horizon),
            "regret_bound": regret_bound,
            "explore": explore,
            "max_users": _convert.count("max_users", max_users),
            "max_interactions": _convert.count("max_interactions", max_interactions),
            "max_ids": _convert.count("max_ids", max_ids),
            "separate_copies": separate_copies,
            "without": [without] if isinstance(without, str) else list(without),
        }
        actions = _actions(catalog, action_dim)
        self._model = None if isinstance(model, str) else ModelAdapter(model)
        self._space = actions if isinstance(actions, SpaceAdapter) else None
        self._retriever: Any = None if _retrievers.native(catalog) is None else catalog
        start, encoded = _convert.prior(prior), _convert.to_json("a setting", settings)
        length = _context_dim(actions, start) if context_dim is None else _convert.count("context_dim", context_dim)
        self._native, self._draws = _native.Bandit(actions, length, encoded, start, self._model), _forks.Draws()
        self._native.check_catalog()
        if copies := self._native.copies():
            warnings.warn(
                f"{copies} items have the embedding of an earlier one and learn as one with it; to let them learn "
                "apart, pass separate_copies=True",
                stacklevel=2,
            )

    def decide(self, context: Context = None, **keys: "Unpack[DecisionKeys]") -> Decision:
        """Draws an action, or a slate of `k`.

        Args:
            context: A vector, named features such as `{"country": "DE", "age": 31}`, a row of a table, or None.
            k: How many different actions to show.
            explore_slots: How many of the slate's bottom slots may explore.
            features: Named features beside the context, such as `{"device": "phone"}`. The prior does not read them.
            placement: Where on the site it is shown. Each placement has its own level and slot effects.
            allow: The only eligible ids.
            exclude: Ids that are not eligible. Those that are not in the catalog are passed over.
            candidates: What to choose among instead of the bandit's own actions. Columns or rows with an `id`, and
                perhaps another ranker's `score`, an `embedding`, numeric features and attributes; or a plain matrix of
                embeddings, whose ids are their row numbers.
            history: The items that this visit has met, oldest first. They follow the user's own history.
            exclude_history: Makes the items of the history ineligible.
            user: Whom it is for: an integer or a string. The default recipe learns each user's taste.
            where: Conditions on the items' attributes, all of which must hold, such as
                `{"category": ["shoes", "boots"], "price": {"min": 10, "max": 50}, "in_stock": True}`.
            max_per: The most items of the slate that may share a value of an attribute, as in `{"brand": 2}`.
            max_similarity: The greatest cosine between the embeddings of two items of the slate.
            pins: Items that must be shown, by their slots, as in `{0: "sku-9"}`.
            value: Ranks and explores by the predicted reward times this attribute, such as a margin.
            cost: Subtracts this attribute, such as a price.
            partial: Passes over allowed ids that are not in the catalog, and shows fewer than `k` if it must.
        """
        if self._draws.are_shared:
            self._draws.warn()
        return self._native.decide(_requests.request(self._native, context, keys))

    def decide_batch(self, contexts: Iterable[Context] | Data, **keys: Any) -> list[Decision]:
        """The same decisions as `decide` on each context in turn, from one pass over the catalog.

        It takes the keys of `decide`. `allow`, `exclude`, `candidates`, `history` and `user` have one entry for each
        context. The others may have one, or else are the same for all. A table or a file is read as the command reads
        it, with its ids and users, and any further arguments are options for that.
        """
        if self._draws.are_shared:
            self._draws.warn()
        file_options = {name: keys.pop(name) for name in list(keys) if name not in _requests.KEYS}
        rows = _contexts.many(contexts, self._native, file_options)
        columns = {name: _requests.per_context(name, values, len(rows)) for name, values in keys.items()}
        own = ({name: column[at] for name, column in columns.items()} for at in range(len(rows)))
        return self._native.decide_batch(
            [_requests.request(self._native, *each) for each in zip(rows, own, strict=True)]
        )

    def rank(self, context: Context = None, k: int = 10, **keys: "Unpack[Keys]") -> Ranking:
        """The `k` best actions by predicted reward, or all that are eligible if those are fewer.

        It takes what `decide` takes. Nothing is explored, no decision is counted, and nothing changes.
        """
        return Ranking(*self._native.rank(_requests.request(self._native, context, {**keys, "k": k})))

    def predict(self, context: Context, ids: Ids | Id, **keys: "Unpack[Keys]") -> NDArray[np.float64]:
        """The predicted reward of each of these actions if it is shown first, in the units of the rewards.

        It takes what `decide` takes, and answers for these actions whatever is eligible.
        """
        return self._native.predict(_requests.request(self._native, context, keys), list(one_or_many("ids", ids)))

    def explain(self, context: Context, ids: Ids | Id, **keys: "Unpack[Keys]") -> list[dict[str, float]]:
        """For each of these actions, the named parts of its score in log odds, which sum to that score.

        It takes what `predict` takes.
        """
        return self._native.explain(_requests.request(self._native, context, keys), list(one_or_many("ids", ids)))

    def learn(self, decision: Decision, reward: float | ArrayLike, *, shown: Ids | Id | None = None) -> None:
        """Learns a decision's reward; for a slate, one reward per action.

        Decisions may come late and in any order, also after their action was changed or removed, or after a save
        and load. `shown` is what the page really showed, in order, if it dropped, moved or added items. The rewards
        then go with those.
        """
        if shown is not None:
            _convert.require_order("shown", shown)
            decision = decision.with_shown(one_or_many("shown", shown))
        rewards = [reward] if type(reward) is float else _convert.numbers("reward", reward).ravel().tolist()
        self._native.learn(decision, rewards)

    def revise(
        self,
        decision: Decision,
        old_rewards: float | ArrayLike,
        new_rewards: float | ArrayLike,
        *,
        shown: Ids | Id | None = None,
    ) -> None:
        """Changes the rewards of a decision that was learned, as when a purchase or a refund follows a click.

        Give it the `shown` that `learn` was given.
        """
        if shown is not None:
            decision = decision.with_shown(one_or_many("shown", shown))
        old, new = (_convert.numbers("rewards", each).ravel().tolist() for each in (old_rewards, new_rewards))
        self._native.revise(decision, old, new)

    def learn_batch(self, decisions: Iterable[Decision], rewards: Iterable[Any] | None = None) -> None:
        """Learns many decisions, from `rewards` or else from their own. If any is bad, none is learned."""
        decisions = list(decisions)
        if rewards is not None:
            rewards = list(rewards)
            if len(rewards) != len(decisions):
                raise ValueError(f"there are {len(decisions)} decisions and {len(rewards)} rewards")
            decisions = [decision.with_rewards(reward) for decision, reward in zip(decisions, rewards, strict=True)]
        self._native.learn_batch(decisions)

    def learn_labels(self, contexts: Iterable[Context] | Data, labels: Iterable[Ids | Id]) -> None:
        """Starts from labelled examples: a context's labels earn the top reward, and all other ids the lowest."""
        vectors = [_contexts.one(row, self._native) for row in _contexts.many(contexts, self._native, {})]
        self._native.learn_labels(vectors, [one_or_many("labels", ids) for ids in labels])

    def learn_log(self, path: Data, **file_options: Any) -> int:
        """Learns from a table or a log in any supported format, and returns how many events had a reward.

        After an error the bandit is as it was, unless its model is your own.
        """
        events, messages = self._native.learn_log(_tables.source(path), _convert.file_options(file_options))
        _convert.warn(messages)
        return events

    def add_interactions(
        self, users: Ids | Data, items: Ids | None = None, *, min_reward: float | None = None, **file_options: Any
    ) -> int:
        """Adds who viewed, bought or liked what, oldest first, and returns how many rows were taken.

        Give a user and an item for each row, or one table or file with those columns and perhaps times. If it has
        clicks or ratings, a row counts if that is at least `min_reward`, or else above 0. Rows whose item is not in the
        catalog are passed over, with a warning.
        """
        if items is None:
            source, options = _tables.source(users), _convert.file_options(file_options)
            (added, unknown), messages = self._native.add_table(source, min_reward, options)
        else:
            _convert.refuse_file_options({**file_options, **({} if min_reward is None else {"min_reward": min_reward})})
            who, what, messages = one_or_many("users", users), one_or_many("items", items), []
            if len(who) != len(what):
                raise ValueError(f"there are {len(who)} users and {len(what)} items, but each row needs one of each")
            added, unknown = self._native.add_interactions(who, what)
        if unknown:
            messages.append(f"{unknown} of {added + unknown} rows were passed over: their items are not in the catalog")
        _convert.warn(messages)
        self._native.check_catalog()
        return added

    def upsert(
        self, ids: Ids | Id | Catalog, embeddings: ArrayLike | None = None, *, attributes: Attributes | None = None
    ) -> None:
        """Adds actions, or changes the embeddings of those that exist. They can be chosen and explored at once.

        An action keeps what was learned of it, and the attributes that are not given. A catalog without embeddings
        takes only ids. In place of the ids and embeddings there may be a `Catalog`, or a table that makes one.
        """
        if embeddings is None and (isinstance(ids, Catalog) or _tables.is_table(ids)):
            new = ids if isinstance(ids, Catalog) else Catalog(ids)
            given = [*_attributes.columns(new.attributes), *_attributes.columns(attributes)]
            if (listed := new._native.ids()) is None:
                raise ValueError("the new actions need ids, in a column such as item_id")
            return self._native.upsert(listed, new._native.embeddings() if new.dim else None, given)
        if embeddings is not None or attributes is not None:
            _convert.require_order("ids", ids)
        named, columns = one_or_many("ids", ids), _attributes.columns(attributes, is_id(ids))
        if embeddings is None:
            return self._native.upsert(named, None, columns)
        rows = embeddings if _tables.is_table(embeddings) else np.atleast_2d(_convert.numbers("embeddings", embeddings))
        if len(named) or np.size(rows):
            self._native.upsert(named, _convert.matrix("embeddings", rows), columns)

    def reembed(
        self, catalog: Catalog | ArrayLike | Data, prior: ArrayLike | Data | None = None, context_dim: int | None = None
    ) -> None:
        """Takes a catalog with other embeddings, of any length, and keeps what was learned. Items are matched by id.

        Args:
            catalog: A `Catalog` or what it takes. Items keep the attributes that it does not have.
            prior: The prior for the new embeddings. An identity prior stays unless one is given.
            context_dim: The length of a context from now on. The default is the prior's, or else as it was.
        """
        new = catalog if isinstance(catalog, Catalog) else Catalog(catalog)
        length = None if context_dim is None else _convert.count("context_dim", context_dim)
        if dropped := self._native.reembed(new._native, _convert.prior(prior), length):
            warnings.warn(f"{dropped} items are not in the new catalog, and were removed", stacklevel=2)
        self._native.check_catalog()

    def outliers(self) -> list[Any]:
        """The items whose embeddings are wildly unlike the rest. They are shown only if a slate needs them."""
        return list(json.loads(self._native.outliers()))

    def set_attributes(self, ids: Ids | Id, attributes: Attributes) -> None:
        """Sets some attributes of these actions, as in `{"in_stock": [False, True]}`. A new name adds an attribute."""
        _convert.require_order("ids", ids)
        self._native.set_attributes(one_or_many("ids", ids), _attributes.columns(attributes, is_id(ids)))

    def attributes(self, id: Id) -> dict[str, Any]:
        """The attributes that an action has a value for."""
        if (found := json.loads(self._native.attributes(id))) is None:
            raise ValueError(f"the catalog has no id {id!r}")
        return dict(found)

    def forget(self, user: Id) -> bool:
        """Erases one user's history and what was learned of them, and returns whether there was anything."""
        return self._native.forget(user)

    def configure(
        self,
        *,
        policy: Policy | str | None = None,
        explore: float | None = None,
        reward_range: tuple[float, float] | None = None,
        max_users: int | None = None,
        max_interactions: int | None = None,
        max_ids: int | None = None,
        horizon: int | Literal["none"] | None = None,
    ) -> None:
        """Changes the settings that are given, and keeps what was learned. A horizon of "none" undoes one."""
        changes = {
            "policy": None if policy is None else _policies.to_settings(policy),
            "explore": explore,
            "reward_range": None if reward_range is None else _reward_range(reward_range),
            "max_users": max_users,
            "max_interactions": max_interactions,
            "max_ids": max_ids,
            "horizon": horizon,
        }
        given: dict[str, Any] = {name: value for name, value in changes.items() if value is not None}
        if horizon == "none":
            given.update(horizon=None, regret_bound=None)
        self._native.configure(_convert.to_json("a setting", given))

    def remove(self, ids: Ids | Id) -> None:
        """Removes actions. Decisions that showed them can still be learned."""
        self._native.remove(one_or_many("ids", ids))

    def save(self, path: Path) -> None:
        """Saves to a folder, atomically. Your own model or action space is not saved; pickling does keep them.

        A folder that a server or a command is working on is refused with `OSError`.
        """
        self._native.save(path)

    @classmethod
    def load(
        cls,
        path: Path,
        *,
        model: Model | None = None,
        space: ActionSpace | None = None,
        retriever: PgVector | Retriever | None = None,
        verify: bool = True,
    ) -> "Bandit":
        """Opens a saved bandit, which goes on exactly as the original would have.

        Args:
            path: The folder.
            model: Your own model, if the bandit had one.
            space: Your own action space, if the bandit had one.
            retriever: Your own retriever, if the bandit had one. A `PgVector` is saved, and one given takes its place.
            verify: Whether to read the embeddings to check them. Without that, any catalog opens at once.
        """
        bandit = cls.__new__(cls)
        bandit._open(os.fsdecode(path), model, space, retriever, verify)
        return bandit

    def skip_to(self, count: int) -> None:
        """Raises the count of decisions to at least `count`.

        Each count has its own id and random draws, so processes that share a saved bandit should move far apart.
        """
        self._native.skip_to(_convert.count("count", count))
        self._draws.are_shared = False

    def _open(
        self, source: str | bytes, model: Model | None, space: ActionSpace | None, retriever: Any, verify: bool
    ) -> None:
        self._model = None if model is None else ModelAdapter(model)
        self._space = None if space is None else SpaceAdapter(space)
        self._native, self._draws = _native.Bandit.load(source, self._model, self._space, verify), _forks.Draws()
        self._retriever = retriever
        if retriever is not None:
            self._native.set_retriever(_retrievers.native(retriever))

    def __getstate__(self) -> dict[str, Any]:
        model, space = self._model and self._model.model, self._space and self._space.space
        return {"saved": self._native.to_bytes(), "model": model, "space": space, "retriever": self._retriever}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._open(state["saved"], state["model"], state["space"], state.get("retriever"), verify=True)

    def __repr__(self) -> str:
        facts = self._describe()
        actions = "no catalog" if facts["actions"] is None else f"{facts['actions']} actions"
        model = type(self._model.model).__name__ if self._model else facts["settings"]["model"]
        return (
            f"Bandit({actions}, dim={facts['dim']}, context_dim={self.context_dim}, "
            f"policy={facts['settings']['policy']['name']!r}, model={model!r}, "
            f"decisions={facts['decisions']}, updates={facts['updates']})"
        )


def _actions(catalog: Any, action_dim: int | None) -> object:
    if catalog is not None and action_dim is not None:
        raise ValueError("give either a catalog, or None and the action_dim of the embeddings that each call brings")
    if catalog is None:
        return None if action_dim is None else _convert.count("action_dim", action_dim)
    if isinstance(catalog, Catalog | Space):
        return catalog._native
    if (retriever := _retrievers.native(catalog)) is not None:
        return retriever
    if hasattr(catalog, "embedding") and not hasattr(catalog, "__array__") and not _tables.is_table(catalog):
        return SpaceAdapter(catalog)
    return Catalog(catalog)._native


def _reward_range(given: Any) -> Any:
    limits = _convert.numbers("reward_range", given)
    if limits.shape != (2,) or not np.isfinite(limits).all():
        raise ValueError(f"reward_range must be two finite numbers, not {given!r}")
    return limits


def _context_dim(actions: Any, prior: _native.Matrix | str | None) -> int:
    if isinstance(prior, _native.Matrix):
        return prior.shape[1]
    if prior is None or actions is None:
        return _HASHED_DIM
    if isinstance(actions, _native.Catalog):
        return actions.embeddings().shape[1]
    return actions if isinstance(actions, int) else int(actions.dim)
