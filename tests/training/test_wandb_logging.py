"""W&B itself, offline: each test reads back the log that `wandb sync` would send."""

import json
import socket
import struct
from pathlib import Path

import pytest
import yaml
from omegaconf import OmegaConf

from mlgrad.cli.loggers import log_evaluation

SHORT = ("train", "experiment=smoke", "trainer.max_steps=2", "logger=wandb")
BLOCK = 32768


@pytest.fixture(autouse=True)
def private_wandb(monkeypatch, tmp_path):
    """No login, no telemetry, and a server of our own that must hear nothing."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        for name in ("API_KEY", "MODE", "IDENTITY_TOKEN_FILE", "RUN_ID"):
            monkeypatch.delenv(f"WANDB_{name}", raising=False)
        for name in ("WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "NETRC"):
            monkeypatch.setenv(name, str(tmp_path / name))
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.getsockname()[1]}")
        import wandb

        yield
        wandb.teardown()
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def records(folder, kind):
    """The folder's one .wandb file is a LevelDB log: blocks of chunks, each with a 7-byte header."""
    from wandb.proto.wandb_internal_pb2 import Record

    (path,) = folder.glob("wandb/offline-run-*/*.wandb")
    data, at, pending, found = path.read_bytes(), 7, b"", []
    while at + 7 <= len(data):
        _, length, chunk = struct.unpack_from("<IHB", data, at)
        pending += data[at + 7 : at + 7 + length]
        at += 7 + length
        at += -at % BLOCK if -at % BLOCK < 7 else 0
        if chunk in (1, 4):  # whole, or the last of several
            found.append(Record.FromString(pending))
            pending = b""
    return [getattr(record, kind) for record in found if record.HasField(kind)]


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def history(folder):
    return [values(row.item) for row in records(folder, "history")]


def test_a_training_logs_config_terms_figures_and_weights_and_resumes_its_run(cli):
    run = cli(*SHORT, "logger.mode=offline", "loss.tvd=1e-6", "loss.entropy=1", "loss.reg=1e-4")
    result, (started,), rows = run.result, records(run.folder, "run"), history(run.folder)
    assert values(started.config.update)["loss"]["tvd"] == 1e-6
    logged = {key for row in rows for key in row}
    assert {"loss/data", "loss/tvd", "loss/entropy", "loss/reg", "lr", "fields.path", "alpha.path"} <= logged
    assert [row["val/gain"] for row in rows if "val/gain" in row][result["best_update"]] == result["val_gain"]
    (artifact,) = records(run.folder, "artifact")
    assert [entry.path for entry in artifact.manifest.contents] == ["weights.safetensors"]
    assert [end.exit_code for end in records(run.folder, "exit")] == [0]

    resumed = cli("train", f"resume={run.folder}", "trainer.max_steps=4")
    assert records(resumed.folder, "run")[0].run_id == started.run_id
    assert [row["trainer/global_step"] for row in history(resumed.folder) if "val/gain" in row] == [4]


def test_each_job_of_a_sweep_is_a_run_in_its_group(cli, monkeypatch):
    monkeypatch.setattr("mlgrad.training.fit.draw_figures", lambda *arguments: {})
    jobs = [cli(*SHORT, "logger.mode=offline", f"hydra.job.num={n}", f"hydra.run.dir=search/{n}") for n in (0, 1)]
    first, second = (records(job.folder, "run")[0] for job in jobs)
    assert first.run_id != second.run_id
    assert first.run_group == second.run_group == "search"


def test_an_evaluation_logs_its_table_only_when_asked(tmp_path):
    log_evaluation(OmegaConf.create({"logger": {"name": "csv"}}), tmp_path, ["case"], [["a"]], {})
    assert not list(tmp_path.iterdir())
    options = OmegaConf.load(Path(__file__).parents[2] / "conf/logger/wandb.yaml")
    options.mode = "offline"
    log_evaluation(OmegaConf.create({"logger": options}), tmp_path, ["case", "gain"], [["a", 1.5]], {})
    table = next(tmp_path.glob("wandb/offline-run-*/files")) / history(tmp_path)[0]["evaluation.path"]
    assert json.loads(table.read_text())["data"] == [["a", 1.5]]


def test_no_login_is_explained(cli):
    run = cli(*SHORT)
    assert run.code == 2
    assert "wandb login" in run.output
    assert "logger.mode=offline" in run.output


def test_the_sweep_file_drives_real_overrides(cli):
    sweep = yaml.safe_load((Path(__file__).parents[2] / "docs/wandb_sweep.yaml").read_text())
    chosen = {key: spec.get("max") or spec["values"][-1] for key, spec in sweep["parameters"].items()}
    run = cli(*sweep["command"][2:-1], *(f"{key}={value}" for key, value in chosen.items()), "--cfg", "job")
    config = OmegaConf.create(run.output)
    assert {key: OmegaConf.select(config, key) for key in chosen} == chosen
