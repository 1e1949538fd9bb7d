"""Train each variant of experiment=ablation with three seeds, and print the Markdown table of docs/results.md."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from statistics import mean, stdev

from mlgrad.cli.main import main

SEEDS = (0, 1, 2)
VARIANTS = (
    "",
    "model=deeponet",
    "data=paper",
    "batch.rollout=1",
    "batch.rollout=40",
    "batch.warmup=200",
    "loss.tvd=auto",
    "loss.entropy=auto",
    "loss.reg=auto",
)
PROTOCOL = ("baselines=false", "mesh.cells=1300", "time.co=0.03", "time.end=1", "suite.rows.lax_liu.frames=1")


def run(folder: Path, *arguments: str) -> dict:
    """In this process, to pay for the imports once. A finished run is not repeated."""
    result = folder / "result.json"
    if not result.exists():
        with redirect_stdout(sys.stderr):
            if code := main([*arguments, f"hydra.run.dir={folder}"]):
                sys.exit(code)
    return json.loads(result.read_text())


def gain(folder: Path, variant: str, seed: int) -> float:
    trained = run(folder / "train", "train", "experiment=ablation", f"seed={seed}", *variant.split())
    return run(folder / "evaluate", "evaluate", f"weights={trained['weights']}", *PROTOCOL)["mean_gain"]


if __name__ == "__main__":
    print("| change | mean gain, % | by seed |\n|---|---|---|")
    for variant in VARIANTS:
        folder = Path(sys.argv[1], variant.replace("=", "_") or "none")
        gains = [gain(folder / str(seed), variant, seed) for seed in SEEDS]
        name, each = f"`{variant}`" if variant else "none", ", ".join(f"{value:.1f}" for value in gains)
        print(f"| {name} | {mean(gains):.1f} ± {stdev(gains):.1f} | {each} |", flush=True)
