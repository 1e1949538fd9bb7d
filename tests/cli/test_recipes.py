"""The shipped recipes, as far as they can be checked without making their data."""

import re
from pathlib import Path

from mlgrad.cli.config.compose import Composer
from mlgrad.cli.config.data import data_set
from mlgrad.cli.config.recipe import recipe
from mlgrad.cli.config.settings import resolve_scheme


def test_make_run_trains_on_the_data_that_it_made_and_validates_on_finer_meshes(tmp_path):
    makefile = (Path(__file__).parents[2] / "Makefile").read_text(encoding="utf-8")
    generated, trained = re.findall(r"mlgrad (?:generate|train) (experiment=\w+)", makefile)
    config = Composer("train").compose([trained])
    parts = data_set(config, resolve_scheme(config)[0], None).parts.values()
    assert generated == trained and recipe(config, tmp_path).trainer.max_steps
    largest_trained = max(part.mesh.cells for part in parts if any(part.train.values()))
    assert min(part.mesh.cells for part in parts if any(part.validation.values())) > largest_trained
