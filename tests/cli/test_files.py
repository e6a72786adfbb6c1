"""init, check, trace and compare, as a newcomer would chain them."""

import json
from pathlib import Path

import pytest

from kais.cluster.file import load_cluster
from kais.runs.folder import write_run
from kais.traces.file import load_trace
from tests.cluster.samples import CLUSTER, REAL, REAL_CLUSTER, SYNTHETIC, TEXT, changed
from tests.runs.samples import run_of


@pytest.fixture
def kais(command):
    Path("shop.yaml").write_text(TEXT)
    return command


def test_init_writes_a_file_that_check_passes_and_never_overwrites_one(kais):
    kais("init")
    assert "cluster.yaml is valid: 1 service, 1 eAP, 2 nodes" in kais("check --strict").out
    assert "services" in json.loads(Path("cluster.schema.json").read_text())["properties"]
    assert "already exists" in kais("init shop.yaml", status=2).err
    assert Path("shop.yaml").read_text() == TEXT


def test_the_examples_in_the_starter_file_work_once_uncommented(kais):
    kais("init")
    text = Path("cluster.yaml").read_text().replace("  # - name", "  - name").replace("  #   ", "    ")
    Path("cluster.yaml").write_text(text)
    assert "3 services" in kais("check --strict").out


def test_check_reads_a_file_that_ends_with_ctrl_z(kais):
    Path("shop.yaml").write_text(TEXT + "\x1a")
    assert "shop.yaml is valid" in kais("check shop.yaml").out


def test_check_warns_on_standard_error_and_fails_only_when_strict(kais):
    Path("shop.yaml").write_text(changed("memory: 1Gi", "memory: 8Gi"))
    assert kais("check shop.yaml").err.startswith("warning: shop.yaml, line 11: ")
    kais("check shop.yaml --strict", status=2)


def test_a_recording_becomes_a_trace_of_the_load_and_length_asked_for(kais):
    Path("log.csv").write_text("at;what\n" + "".join(f"{n},5;resize\n" for n in range(50)))
    done = kais("trace convert log.csv --cluster shop.yaml --time at --service what --load 2 --seconds 400 --out t.csv")
    assert "read 50 requests as CSV\n  time: column 1 'at', as seconds\n  service: column 2 'what'" in done.err
    assert len(load_trace("t.csv", CLUSTER)) == pytest.approx(2 * 2.5 * 400 / 0.5, abs=2)
    assert "t.csv is valid: 4,00" in kais("check shop.yaml t.csv").out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("check none.yaml", "none.yaml: no such file"),
        ("init new.yaml --testbed papr", "did you mean 'paper'"),
        ("trace generate --cluster shop.yaml --out shop.yaml", "is also an input"),
        ("trace generate --cluster shop.yaml --out t.csv --load 1 --rate 1", "give one"),
        ("trace generate --cluster shop.yaml --out t.csv --seconds 1e-9", "no request arrives"),
        ("trace convert none.csv --cluster shop.yaml --out t.csv", "none.csv: no such file"),
        ("compare shop.yaml t.csv --out shop.yaml", "is a file"),
        ("compare shop.yaml t.csv --out c --policy paper", "kais train"),
    ],
)
def test_bad_input_is_one_line_and_exit_status_two(kais, line, words):
    (message,) = kais(line, status=2).err.splitlines()
    assert words in message


def test_compare_gives_a_table_results_and_a_report(kais):
    kais("trace generate --cluster shop.yaml --pattern p1 --out t.csv")
    table = kais("compare shop.yaml t.csv --policy heuristic,native --policy greedy+static+fifo --clips 3 --out c").out
    results, report = json.loads(Path("c/results.json").read_text()), Path("c/report.html").read_text()
    assert list(results["policies"]) == ["heuristic", "native", "greedy+static+fifo"]
    for figures in results["policies"].values():
        shown = "{mean:.3f} ± {half_width:.3f}".format_map(figures["throughput_rate"])
        assert shown in table
        assert shown in report


def test_real_services_are_simulated_from_a_live_runs_measurements(kais):
    Path("real.yaml").write_text(changed(SYNTHETIC, REAL))
    assert load_cluster("real.yaml") == REAL_CLUSTER
    write_run(run_of(cluster=REAL_CLUSTER, live=True), "live")
    Path("t.csv").write_text("time,service,deadline\n0,resize,5\n")
    assert "--measured" in kais("simulate real.yaml t.csv --policy native --out run", status=2).err
    kais("simulate real.yaml t.csv --policy native --measured live --out run")
    started, finished = Path("run/requests.csv").read_text().splitlines()[1].split(",")[7:9]
    assert float(finished) - float(started) == pytest.approx(1)
