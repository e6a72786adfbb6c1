"""What users stored with a release opens whole."""

import csv
import dataclasses
import json
import re

import numpy as np
import pytest
import safetensors.numpy

import kais
from kais.networks.file import load_model
from kais.policies.catalogue import resolve
from kais.runs.measured import with_measurements
from kais.runtime.context import Role, ServiceContext
from kais.simulation.simulate import simulate
from kais.state.model_feed import ModelFeed
from tests.compatibility.surface import missing
from tests.live import eventually, live_cluster
from tests.live import kais as command
from tests.needs import ROOT


def run(release, *arguments):
    done = command(*arguments, cwd=release)
    assert done.returncode == 0, done.stderr
    return done


def read_json(file):
    return json.loads(file.read_text())


def shape(value):
    """A JSON value's keys, without the figures that they hold."""
    if isinstance(value, dict):
        return {key: shape(each) for key, each in value.items()}
    return [shape(each) for each in value[:1]] if isinstance(value, list) else None


def test_a_cluster_file_means_what_it_meant(release):
    cluster = json.loads(json.dumps(dataclasses.asdict(kais.load_cluster(release / "every-key.yaml"))))
    assert missing(read_json(release / "every-key.json"), cluster) == []


def test_the_file_that_the_next_release_records_is_valid_and_has_every_key():
    file = ROOT / "tests/compatibility/every-key.yaml"
    schema = read_json(ROOT / "docs/cluster.schema.json")
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section.get("properties", ())}
    assert kais.load_cluster(file) and keys - set(re.findall(r"(\w+):", file.read_text())) == set()


def test_a_trace_keeps_every_cell(release):
    cluster = kais.load_cluster(release / "small.yaml")
    trace = kais.load_trace(release / "trace.csv", cluster)
    rows = list(csv.DictReader((release / "trace.csv").read_text().splitlines()))
    assert [cluster.eaps[eap] for eap in trace.eap] == [row["eap"] for row in rows]
    assert [cluster.services[service].name for service in trace.service] == [row["service"] for row in rows]
    for column in ("time", "deadline", "work"):
        assert getattr(trace, column).tolist() == [float(row[column]) for row in rows]


@pytest.mark.parametrize("policy", ["kais", "paper"])
def test_a_model_keeps_its_weights_and_schedules(release, policy):
    file, cluster = release / f"{policy}.safetensors", kais.load_cluster(release / "small.yaml")
    model = load_model(file)
    assert model.policy == policy and model.notes["trained on"] == "generated workloads on the cluster small"
    for name, values in safetensors.numpy.load_file(file).items():
        assert np.array_equal(model.params[name], values), name
    trace = kais.load_trace(release / "trace.csv", cluster)
    assert kais.simulate(cluster, trace, policy, model=file).throughput_rate > 0.8


def test_a_paper_model_decides_as_it_did_when_it_is_given_the_newer_weights(release):
    cluster = kais.load_cluster(release / "small.yaml")
    model, trace = load_model(release / "paper.safetensors"), kais.load_trace(release / "trace.csv", cluster)
    old, new = (simulate(cluster, trace, resolve("paper"), each) for each in (model, model.with_sight(cluster)))
    assert len(model.with_sight(cluster).params) > len(model.params)
    assert (old.results.tobytes(), old.replicas.tolist()) == (new.results.tobytes(), new.replicas.tolist())


def test_an_interrupted_training_resumes_where_it_stopped(release):
    with safetensors.safe_open(release / "interrupted.safetensors.checkpoint", "numpy") as checkpoint:
        steps = len(json.loads(checkpoint.metadata()["kais"])["curve"])
    flags = "--out", "interrupted.safetensors", "--steps", steps + 1, "--workers", "1"
    progress = run(release, "train", "small.yaml", "trace.csv", *flags).stderr
    assert f"Resuming after step {steps}\n" in progress
    assert re.findall(r" step (\d+):", progress) == [str(steps + 1)]


@pytest.mark.parametrize("folder", ["simulated", "live"])
def test_a_runs_summary_is_read_whole(release, folder):
    assert missing(read_json(release / folder / "summary.json"), kais.read_summary(release / folder)) == []


def test_a_live_run_still_gives_real_services_their_profiles(release):
    _, hello = with_measurements(kais.load_cluster(release / "small.yaml"), release / "live").services
    measured = read_json(release / "live/summary.json")["measured"]["hello"]
    assert missing(measured, dataclasses.asdict(hello.profile)) == []


def test_a_new_run_has_the_released_columns_and_keys(release):
    run(release, "simulate", "small.yaml", "trace.csv", "--out", "new")
    old, new = release / "simulated", release / "new"
    for log in ("requests.csv", "replicas.csv"):
        assert missing(*((folder / log).read_text().splitlines()[0].split(",") for folder in (old, new))) == []
    assert missing(shape(read_json(old / "summary.json")), shape(read_json(new / "summary.json"))) == []


def test_an_experiments_results_have_the_released_keys(release):
    run(release, "experiment", "dequeue", "--tiny", "--workers", "1", "--out", "new")
    old, new = read_json(release / "experiment.json"), read_json(release / "new/results.json")
    assert new["version"] == old["version"] and missing(shape(old), shape(new)) == []


def test_a_consumer_starts_with_its_last_good_model(release):
    context = ServiceContext(kais.load_cluster(release / "small.yaml"), "eap-1", state=release / "state")
    model = ModelFeed(context, Role.DISPATCHER).model
    assert (model.version, model.notes) == (2, load_model(release / "kais.safetensors").notes)


def test_a_cluster_goes_on_from_its_state_folder(release):
    first = release / "state/models/kais/1.safetensors"  # the shipped weights may differ by now, and be a new version
    with live_cluster(release, (release / "small.yaml").read_text(), "--model", first) as cluster:
        training = json.loads(run(release, "model", "list", "--json", "--state", "state").stdout)
        assert [(each["version"], each["state"], each["source"]) for each in training["versions"]] == [
            (1, "replaced", "shipped"),
            (2, "serving", "kais.safetensors"),
        ]
        assert int(training["recorded"]) == read_json(release / "live/summary.json")["requests"]
        assert {each["version"] for each in cluster.status()["models"]} == {2}
        assert run(release, "submit", "hello", "--deadline", "60s", "--state", "state").stdout == "hello"
        run(release, "model", "rollback", "--state", "state")
        eventually(lambda: {each["version"] for each in cluster.status()["models"]} == {1})
