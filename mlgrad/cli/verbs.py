"""The verbs. Each is a module mlgrad.cli.<verb> with a primary config conf/<verb>.yaml.

The module has `run(config, folder) -> dict`, whose result becomes result.json. It may also have
`prepare(config, overrides) -> config`, which is called before the config is saved.
"""

from typing import NamedTuple


class Verb(NamedTuple):
    summary: str
    score: str | None = None  # the key of result.json that ranks a sweep's jobs; by default its first number
    higher_is_better: bool = False


VERBS = {
    "mesh": Verb("build or read a mesh, check it and draw it", score="cells"),
    "simulate": Verb("run one case", score="seconds"),
    "generate": Verb("write trajectories to train on"),
    "train": Verb("train a learned gradient", score="val_gain", higher_is_better=True),
    "evaluate": Verb("measure gains on a suite of cases", score="mean_gain", higher_is_better=True),
    "converge": Verb("measure error against cell size and against run time"),
    "bench": Verb("measure speed and memory"),
    "export": Verb("write a trained network as ONNX"),
}
