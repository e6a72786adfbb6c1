import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from kais.runtime import metrics
from tests.needs import ROOT, need

PANELS = json.loads((ROOT / "monitoring/grafana.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]
RULES = yaml.safe_load((ROOT / "monitoring/alerts.yml").read_text())["groups"][0]["rules"]
FAMILIES = [family for family in metrics.REGISTRY.collect() if family.name.startswith("kais_")]
LABELS = {each._name: each._labelnames for each in vars(metrics).values() if hasattr(each, "_labelnames")}
SUFFIXES = {"counter": ["_total"], "gauge": [""], "histogram": ["_bucket", "_sum", "_count"]}


def promtool(*arguments):
    need(shutil.which("promtool"), "promtool")
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_alerts_fire_when_they_should_and_only_then():
    promtool("check", "rules", ROOT / "monitoring/alerts.yml")
    promtool("test", "rules", Path(__file__).with_name("alerts.test.yml"))


def test_every_panels_query_parses(tmp_path):
    rules = [{"record": f"q{n}", "expr": query.replace("$__rate_interval", "1m")} for n, query in enumerate(QUERIES)]
    (tmp_path / "panels.yml").write_text(yaml.safe_dump({"groups": [{"name": "panels", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "panels.yml")


@pytest.mark.parametrize("query", QUERIES + [rule["expr"] for rule in RULES])
def test_every_query_names_metrics_that_exist(query):
    named = set(re.findall(r"kais_\w+", query))
    assert named and named <= {family.name + suffix for family in FAMILIES for suffix in SUFFIXES[family.type]}


@pytest.mark.parametrize("query", QUERIES + [rule["expr"] for rule in RULES])
def test_every_query_names_only_its_metrics_labels(query):
    used = {label for labels in re.findall(r"by \((.*?)\)", query) for label in labels.split(", ")}
    used |= set(re.findall(r'(\w+)(?:!=|=~|=)"', query))
    for name in re.findall(r"(kais_\w+?)(?:_total|_bucket)?\b", query):
        assert used <= {*LABELS[name], "le"}


def test_the_manual_lists_every_metric():
    listed = set(re.findall(r"`(kais_\w+)`", (ROOT / "docs/monitoring.md").read_text()))
    assert listed == {family.name + ("_total" if family.type == "counter" else "") for family in FAMILIES}


def test_a_gauges_series_end_with_their_owner():
    owner = object()
    metrics.QUEUED.follow(owner, lambda: {("a-host",): 3})
    assert metrics.REGISTRY.get_sample_value("kais_queued_requests", {"host": "a-host"}) == 3
    metrics.forget(owner)
    assert metrics.REGISTRY.get_sample_value("kais_queued_requests", {"host": "a-host"}) is None
