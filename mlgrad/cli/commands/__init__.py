"""The commands. Each is a module here, imported only when it runs, with a primary config conf/<command>.yaml.

The module has `run(config, folder) -> dict`, whose result becomes result.json.
"""

from typing import NamedTuple

HIGHEST, LOWEST = -1, 1  # which end of a ranking is the best, as the sign of the key to sort by


class Command(NamedTuple):
    summary: str
    scores: dict[str, int]  # patterns of dotted keys in result.json; the first that matches a number ranks a sweep
    resumes: bool = False  # the module has `prepare(config, overrides) -> config`, called before the config is saved
    distributed: bool = False  # several ranks may run it, in one folder that only the first writes to


_SPEEDUPS = {f"ratios.{slower} / *": HIGHEST for slower in ("eager", "numba", "pyclaw", "1 thread")}
_CONVERGENCE = {"speedup": HIGHEST, "slopes.learned": HIGHEST}  # each kind of study has one of them
COMMANDS = {
    "mesh": Command("build or read a mesh, check it and draw it", {"cells": LOWEST}),
    "simulate": Command("run one case", {"seconds": LOWEST}, resumes=True),
    "generate": Command("write trajectories to train on", {"trajectories": LOWEST}),
    "train": Command("train a learned gradient", {"val_gain": HIGHEST}, resumes=True, distributed=True),
    "evaluate": Command("measure gains on a suite of cases", {"mean_gain": HIGHEST}),
    "converge": Command("measure error against cell size and run time", _CONVERGENCE),
    "bench": Command("measure speed and memory", _SPEEDUPS | {"ratios.*": LOWEST}),
    "export": Command("write a trained network as ONNX", {"parameters": LOWEST}),
}
