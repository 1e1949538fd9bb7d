"""Train a short recipe with one change at a time and three seeds, and print the Markdown tables of docs/results.md.

Usage: ablation.py FOLDER [recipe] [paper]
"""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from statistics import mean, stdev

from mlgrad.cli.main import main

SEEDS = (0, 1, 2)
VARIANTS = (
    "",
    "model=deeponet model.scale=cell model.input_bound=null model.alpha_bound=null",
    "data=paper",
    "batch.rollout=1",
    "batch.rollout=40",
    "batch.warmup=200",
    "loss.tvd=auto",
    "loss.entropy=auto",
    "loss.reg=auto",
)
CHOICES = (
    "",
    "model.scale=cell",
    "model.input_bound=null",
    "model.alpha_bound=0.5",
    "model.floor=0.0001",
    "model.activation=tanh",
    "loss.data=l2",
    "batch.size=2",
)
SHORT_PAPER = ("experiment=paper", "trainer.max_steps=1200", "optimizer.lr=6e-4", "optimizer.schedule=one_cycle")
PROTOCOL = ("baselines=false", "mesh.cells=1300", "time.co=0.03", "time.end=1", "suite.rows.lax_liu.frames=1")


def run(folder: Path, *arguments: str) -> dict:
    """In this process, to pay for the imports once. A finished run is not repeated."""
    result = folder / "result.json"
    if not result.exists():
        with redirect_stdout(sys.stderr):
            if code := main([*arguments, f"hydra.run.dir={folder}"]):
                sys.exit(code)
    return json.loads(result.read_text())


def lax_liu_gain(folder: Path, *overrides: str) -> float:
    trained = run(folder / "train", "train", "experiment=ablation", *overrides)
    return run(folder / "evaluate", "evaluate", f"weights={trained['weights']}", *PROTOCOL)["mean_gain"]


def validation_gain(folder: Path, *overrides: str) -> float:
    return run(folder, "train", *SHORT_PAPER, *overrides)["val_gain"]


TABLES = {"recipe": (VARIANTS, lax_liu_gain), "paper": (CHOICES, validation_gain)}

if __name__ == "__main__":
    for table in sys.argv[2:] or TABLES:
        variants, gain = TABLES[table]
        print(f"\n| change | {gain.__name__.replace('_', ' ')}, % | by seed |\n|---|---|---|")
        for variant in variants:
            folder = Path(sys.argv[1], table, variant.replace("=", "_").replace(" ", "_") or "none")
            gains = [gain(folder / str(seed), f"seed={seed}", *variant.split()) for seed in SEEDS]
            name, each = f"`{variant}`" if variant else "none", ", ".join(f"{value:.1f}" for value in gains)
            print(f"| {name} | {mean(gains):.1f} ± {stdev(gains):.1f} | {each} |", flush=True)
