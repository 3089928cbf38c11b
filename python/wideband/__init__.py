"""Contextual bandits for catalogs of thousands to millions of items.

>>> import wideband as wb
>>> bandit = wb.Bandit(wb.Catalog([[1.0, 0.0], [0.0, 1.0]], ids=["a", "b"]), context_dim=3)
>>> decision = bandit.decide([0.2, -0.1, 0.7])
>>> bandit.learn(decision, 1.0)
"""

from . import _native
from ._bandit import Bandit
from ._callbacks import ActionSpace, Model
from ._catalog import Catalog, Factors, embed_hellinger, embed_interactions, embed_svd, read_embeddings
from ._client import Client, ServedDecision, ServiceError
from ._logs import Estimate, Evaluation, Group, Lift, evaluate, lift, read_log
from ._native import CorruptError, Decision, TooNewError, TruncatedError, kernel
from ._policies import Distribution, EpsilonGreedy, Greedy, Policy, SpannerGreedy, SpannerIGW, SquareCB
from ._requests import Ranking
from ._retrievers import PgVector, Retriever, Search
from ._simulate import Report, Task, Trial, simulate, tune
from ._spaces import Assignments, Ball, Box, Matchings, SpanningTrees, Subsets

__version__: str = _native.VERSION
__all__ = [
    "ActionSpace",
    "Assignments",
    "Ball",
    "Bandit",
    "Box",
    "Catalog",
    "Client",
    "CorruptError",
    "Decision",
    "Distribution",
    "EpsilonGreedy",
    "Estimate",
    "Evaluation",
    "Factors",
    "Greedy",
    "Group",
    "Lift",
    "Matchings",
    "Model",
    "PgVector",
    "Policy",
    "Ranking",
    "Report",
    "Retriever",
    "Search",
    "ServedDecision",
    "ServiceError",
    "SpannerGreedy",
    "SpannerIGW",
    "SpanningTrees",
    "SquareCB",
    "Subsets",
    "Task",
    "TooNewError",
    "Trial",
    "TruncatedError",
    "embed_hellinger",
    "embed_interactions",
    "embed_svd",
    "evaluate",
    "kernel",
    "lift",
    "read_embeddings",
    "read_log",
    "simulate",
    "tune",
]

# Pickles then name the public classes, and keep working if the private modules move.
for _name in __all__:
    if globals()[_name].__module__.startswith("wideband._") and isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
