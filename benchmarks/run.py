"""Times wideband from Python beside NumPy, FAISS, ScaNN and Vowpal Wabbit, and writes tables and a plot.

    python benchmarks/run.py DATA OUT [PART ...]

DATA holds the task cloze-14031 and the click worlds. OUT needs 16 GB for generated catalogs, and the largest part 12 GB
of memory.
"""

import os
import subprocess
import sys
from pathlib import Path

# Each part's thread count, and its kernel if it is not the fastest.
PARTS = {
    "small": (1, ""),
    "small-avx2": (1, "avx2"),
    "histories": (1, ""),
    "inputs": (1, ""),
    "tables": (2, ""),
    "filters": (1, ""),
    "wide": (1, ""),
    "long": (1, ""),
    "where": (1, ""),
    "sentences": (1, ""),
    "factors": (1, ""),
    "large": (2, ""),
    "million": (2, ""),
    "largest": (2, ""),
    "scaling": (2, ""),
}


def environment(threads: int, kernel: str) -> dict[str, str]:
    """Thread pools are sized when a library loads, which is why each part gets a process."""
    # These pin OpenBLAS to an older processor, which would slow the peers.
    kept = {name: value for name, value in os.environ.items() if name not in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")}
    counts = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"), str(threads))
    return kept | counts | {"WIDEBAND_KERNEL": kernel}


def main(arguments: list[str]) -> None:
    if len(arguments) < 2 or not set(arguments[2:]) <= set(PARTS):
        sys.exit(f"{__doc__}\nParts: {', '.join(PARTS)}")
    data, out = arguments[0], Path(arguments[1])
    out.mkdir(parents=True, exist_ok=True)
    for part in arguments[2:] or PARTS:
        command = [
            sys.executable,
            str(Path(__file__).with_name("parts.py")),
            part.removesuffix("-avx2"),
            data,
            str(out),
        ]
        report = subprocess.run(command, env=environment(*PARTS[part]), stdout=subprocess.PIPE, text=True, check=True)
        (out / f"{part}.md").write_text(report.stdout)
        print(f"## {part}\n\n{report.stdout}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
