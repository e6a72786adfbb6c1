import csv
from math import nan

import numpy as np
import pytest

from kais.runs.folder import write_run
from kais.runs.measured import with_measurements
from kais.runs.run import Outcome
from kais.runs.terminal import print_summary
from tests.cluster.samples import REAL_CLUSTER
from tests.runs.samples import run_of

REQUESTS = [
    (0.0, 0, 0, 2.0, 1, Outcome.ON_TIME, 0.0, 0.25, 4.5),
    (1.0, 0, 0, 2.0, 2, Outcome.ON_TIME, 1.0, 1.0, 13.5),  # on a node of speed 0.5
    (2.0, 0, 0, 2.0, 1, Outcome.FAILED, 2.0, 2.0, 3.0),
    (3.0, 0, 0, 2.0, 1, Outcome.LATE, 3.0, nan, nan),
]


@pytest.fixture
def summary(tmp_path):
    first_byte = np.array([0.5, 1.5, 2.25, nan])
    return write_run(run_of(REQUESTS, [], REAL_CLUSTER, live=True, first_byte=first_byte), tmp_path)


def test_the_log_ends_with_the_first_byte_and_the_time_held(summary, tmp_path):
    assert [row[-2:] for row in csv.reader((tmp_path / "requests.csv").read_text().splitlines())] == [
        ["first_byte", "held"],
        ["0.500000", "4.250000"],
        ["1.500000", "12.500000"],
        ["2.250000", "1.000000"],
        ["", ""],
    ]


def test_the_summary_the_terminal_and_the_report_show_them_apart(summary, tmp_path, capsys):
    for figures in (summary, summary["services"]["resize"]):
        assert (figures["streams"], figures["first_byte"]["p50"], figures["held"]["p50"]) == (3, 0.5, 8.375)
    print_summary(summary)
    assert "First byte       median 500 ms" in capsys.readouterr().out
    assert "Time for which a replica is held" in (tmp_path / "report.html").read_text()


def test_a_live_run_measures_the_run_and_the_stream_apart(summary, tmp_path):
    profile = with_measurements(REAL_CLUSTER, tmp_path).services[0].profile
    assert (profile.run_time, profile.stream) == (0.25, 5)
