"""A program that was written against a release keeps working."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import kais
from tests.compatibility import program
from tests.compatibility.surface import missing, surface
from tests.live import live_cluster
from tests.needs import ROOT

PROGRAM = Path(program.__file__)


def test_no_command_flag_cause_metric_or_name_is_gone_or_changed(release):
    assert missing(json.loads((release / "surface.json").read_text()), surface()) == []


@pytest.mark.parametrize(
    ("current", "faults"),
    [
        ({"flags": {"--a": 1, "--b": 1}, "fields": ["x", "y", "z"]}, []),
        ({"flags": {"--b": 1}, "fields": ["x", "y"]}, ["/flags/--a is gone"]),
        ({"flags": {"--a": 1}, "fields": ["x", "z", "y"]}, ["/fields/1 was 'y', and is 'z'"]),
    ],
)
def test_only_additions_count_as_compatible(current, faults):
    assert missing({"flags": {"--a": 1}, "fields": ["x", "y"]}, current) == faults


def test_a_users_program_runs_and_its_policy_serves_a_live_cluster(release, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(PROGRAM.parent)}
    parts = "--dispatch=program:soonest", "--orchestrate=program:add_hello", "--dequeue=program:earliest_due"
    with live_cluster(tmp_path / "up", (release / "small.yaml").read_text(), *parts, env=environment) as cluster:
        command = [sys.executable, PROGRAM, release, cluster.grpc(), tmp_path / "run"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert "so the heuristic decided" not in cluster.logs()


def test_the_program_uses_every_public_name_and_every_documented_field():
    source, manual = PROGRAM.read_text(), (ROOT / "docs/policies.md").read_text()
    assert [name for name in kais.__all__ if not re.search(rf"\bkais\.{name}\b", source)] == []
    for table, read in (
        ("targets", program.TARGET_FIELDS),
        ("services", program.SERVICE_FIELDS),
        ("pools", program.POOL_FIELDS),
    ):
        [documented] = re.findall(rf"^\| `{table}\[.*?\]` \|(.*)", manual, re.MULTILINE)
        assert set(re.findall(r"`(\w+)`", documented)) == set(read.split())
    assert [field for field in kais.Request._fields if f"request.{field}" not in source] == []


def test_a_compose_file_finds_the_modules_and_the_flags_that_it_names(release):
    services = yaml.safe_load((release / "compose.yaml").read_text())["services"].values()
    modules = [each["entrypoint"][2] for each in services if each.get("entrypoint", [])[:2] == ["python", "-m"]]
    assert modules and all(map(importlib.util.find_spec, modules))
    flags = {word.partition("=")[0] for each in services for word in each.get("command", []) if word.startswith("--")}
    assert flags and flags <= surface()["commands"]["kais serve"]["flags"].keys()
