"""What the default earns without each of its parts. It prints Markdown.

ablation.py DATA [PART ...]     # a PART is what `without` takes, or `nothing`, or `greedy` for no exploring at all
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import wideband as wb

sys.path.append(str(Path(__file__).with_name("clicks")))
from cases import rare_direction
from incidents import few_segments
from play import wideband
from world import SEEDS, World

PARTS = "nothing greedy spanner discovery history item_bias item_taste user learned_variances memory segment"


def row(data: Path, part: str) -> list[float]:
    settings: dict[str, Any] = {"nothing": {}, "greedy": {"policy": "greedy"}}.get(part, {"without": [part]})
    worlds = ((World(data, "films-text"), "informed"), (World(data, "films-factors+new"), "wideband"))
    return [
        *(float(np.mean([wideband(world, seed, player, **settings) for seed in SEEDS])) for world, player in worlds),
        wb.simulate(data / "hypernym-311", seeds=8, seed=1000, **settings).reward,
        rare_direction(items=5000, rounds=20_000, **settings)[0],
        few_segments(segments=3, rounds=30_000, **settings)[0],
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[2:] or PARTS.split():
        print(f"| `{name}` |", *(f"{reward:.3f} |" for reward in row(Path(sys.argv[1]), name)), flush=True)
