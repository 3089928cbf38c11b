"""The cases with other arguments, since a fix has to hold for the whole kind of situation.

variants.py [NAME ...]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import cases
import incidents
import stack
import thompson_cases
from cases import Result

VARIANTS: list[tuple[Callable[..., Result], dict[str, Any]]] = [
    *((incidents.few_segments, {"segments": count}) for count in (1, 3, 30)),
    (incidents.few_segments, {"items": 10_000}),
    (incidents.one_odd_embedding, {"number": -1000.0}),
    (incidents.burst_of_large_rewards, {"count": 300, "size": 100.0}),
    (incidents.late_purchases, {"delay": 5000}),
    *((cases.incumbent_log, {"views": views}) for views in (2000, 5000, 10_000)),
    (cases.one_odd_reward, {"odd": -1000.0}),
    (thompson_cases.rare_penalty, {"arms": 40, "penalty": -10.0}),
    (thompson_cases.expiring_news, {"live": 100}),
    (thompson_cases.slates_of_five, {"explore_slots": 1, "seeds": 6}),
    (stack.own_ranker, {"scale": lambda logit: logit.argsort().argsort() - 200.0}),
    (stack.margins, {"spread": 1.5}),
    (stack.brand_cap, {"most": 1}),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case, arguments in VARIANTS:
        if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            ours, target = case(**arguments)
            given = {name: "negative ranks" if callable(value) else value for name, value in arguments.items()}
            print(f"{case.__name__} {given}: {ours:.4f} of {target:.4f} = {ours / target:.2f}", flush=True)
