"""Records a release: what users can store with this checkout, and its public surface.

python -m tests.compatibility.record tests/compatibility/releases/COMMIT
"""

import dataclasses
import json
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from kais import load_cluster
from kais.networks.file import load_model
from tests.compatibility.surface import surface
from tests.live import KAIS, eventually, kais, live_cluster
from tests.needs import ROOT

HERE = Path(__file__).parent


def record(folder):
    def run(*arguments):
        done = kais(*arguments, cwd=folder, timeout=1500)
        assert done.returncode == 0, done.stderr
        return done.stdout

    folder.mkdir()
    for name in ("every-key.yaml", "small.yaml"):
        shutil.copy(HERE / name, folder)
    (folder / "protos/kais/v1").mkdir(parents=True)
    shutil.copy(ROOT / "protos/kais/v1/dispatcher.proto", folder / "protos/kais/v1")
    _write_json(folder / "surface.json", surface())
    _write_json(folder / "every-key.json", dataclasses.asdict(load_cluster(folder / "every-key.yaml")))

    run("trace", "generate", "--cluster", "small.yaml", "--pattern", "steady", "--seconds", "12", "--out", "trace.csv")
    run("simulate", "small.yaml", "trace.csv", "--out", "simulated")
    run("compose", "small.yaml", "--out", "compose.yaml")
    for policy in ("kais", "paper"):
        run("train", "small.yaml", "--policy", policy, "--steps", "10", "--out", f"{policy}.safetensors")
        assert "steps" in load_model(folder / f"{policy}.safetensors").notes, "training kept the starting model"
        (folder / f"{policy}.safetensors.html").unlink()
    _interrupt_a_training(folder)

    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run("experiment", "dequeue", "--tiny", "--workers", "1", "--out", scratch / "experiment")
        shutil.copy(scratch / "experiment/results.json", folder / "experiment.json")

        with live_cluster(scratch, (folder / "small.yaml").read_text()) as cluster:
            run("replay", "small.yaml", "trace.csv", "--state", cluster.state, "--out", "live")
            run("model", "promote", "kais.safetensors", "--state", cluster.state)
            eventually(lambda: {each["version"] for each in cluster.status()["models"]} == {2})
            requests = sum(cluster.status()["requests"].values())
            eventually(lambda: cluster.status()["training"]["recorded"] >= requests)
        shutil.copytree(cluster.state, folder / "state", ignore=shutil.ignore_patterns("logs"))  # they name paths


def _interrupt_a_training(folder):
    command = [*KAIS, "train", "small.yaml", "trace.csv", "--steps", "20", "--out", "interrupted.safetensors"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as training:
        next(line for line in training.stderr if " step " in line)
        training.send_signal(signal.SIGINT)
        training.communicate()
    assert (folder / "interrupted.safetensors.checkpoint").exists()


def _write_json(file, content):
    file.write_text(json.dumps(content, indent=1) + "\n")


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # or in a background job, the training would ignore it
    record(Path(sys.argv[1]).resolve())
