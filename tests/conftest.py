import gc
import inspect
import itertools
import json
import logging
import os
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from hypothesis import settings

from mlgrad.cli.main import main

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # the workers already fill the cores


def pytest_addoption(parser):
    parser.addoption("--mesh-shift", type=int, default=0, help="add this to the seed of every generated mesh")


def pytest_configure(config):
    if shift := config.getoption("--mesh-shift"):
        from mlgrad.mesh import generate

        jitter = generate._jitter
        generate._jitter = lambda spec: jitter(replace(spec, seed=spec.seed + shift))


def pytest_collection_finish():
    # Or the garbage collector would go through all of PyTorch's objects again and again.
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    if item.config.getoption("--mesh-shift") and "subprocess" in inspect.getsource(item.function):
        pytest.skip("another process would not shift its meshes")
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")


def pytest_pyfunc_call():
    # With pytest's handlers on this logger, PyTorch writes out every graph that it traces, which is slow.
    logging.getLogger("torch.__trace").handlers.clear()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLGRAD_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@dataclass
class Run:
    code: int
    output: str
    folder: Path

    @property
    def result(self) -> dict:
        assert self.code == 0, self.output
        return json.loads((self.folder / "result.json").read_text())


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Run `mlgrad` in this process, from tmp_path, with a new folder for each run that names none."""
    monkeypatch.chdir(tmp_path)
    numbers = itertools.count()

    def run(*arguments) -> Run:
        argv = [str(argument) for argument in arguments]
        named = [each.partition("=")[2] for each in argv if each.startswith(("hydra.run.dir=", "hydra.sweep.dir="))]
        folder = tmp_path / (named[-1] if named else f"run{next(numbers)}")
        if argv and not named:
            argv.append(f"hydra.run.dir={folder}")
        capfd.readouterr()
        code = main(argv)
        return Run(code, "".join(capfd.readouterr()), folder)

    return run


@pytest.fixture
def no_figures(monkeypatch):
    def fail(*arguments, **options):
        raise RuntimeError("no ink")

    monkeypatch.setattr("matplotlib.figure.Figure.__init__", fail)
