"""The least training that the command line can ask for, and what tests read from its folder."""

import csv

import torch

PART = ("mesh.cells=72", "mesh.style=quads", "steps=4", "validation.mild=1")
TINY = ("train", "experiment=smoke", "threads=1", "batch.rollout=1", "trainer.max_steps=4")
TINY += tuple(f"data.parts.square.{key}" for key in PART)


def last_weights(folder):
    state = torch.load(folder / "last.ckpt", weights_only=True)["state_dict"]
    return torch.cat([values.flatten() for name, values in state.items() if name.startswith("network.")])


def metrics(folder, key):
    with (folder / "metrics.csv").open() as file:
        return [float(row[key]) for row in csv.DictReader(file) if row[key]]
