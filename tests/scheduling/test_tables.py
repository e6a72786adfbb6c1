import numpy as np
from mypy import api

from kais.runs.run import REPLICA_CHANGE, Change
from kais.scheduling.tables import Int32, Row, table
from tests.needs import ROOT

SLIPS = """
from kais.scheduling.view import View

def use(view: View) -> float:
    view.pools[0, 1].ready = 0.5
    return view.targets[0].cpu + view.targets[0].cores
"""


def test_a_rows_annotations_become_its_tables_columns():
    class Example(Row):
        cpu: float
        count: Int32
        full: bool

    rows = table(2, Example)
    rows.count, rows[1].cpu = [3, 4], 0.5
    assert rows.tolist() == [(0.0, 3, False), (0.5, 4, False)]
    assert (rows.cpu.dtype, rows.count.dtype, rows.full.dtype) == (float, np.int32, bool)


def test_the_simulator_logs_changes_as_a_run_holds_them():
    released = [("time", "f8"), ("node", "i4"), ("service", "i4"), ("event", "i4"), ("pulled", "f8")]
    assert Change.dtype == REPLICA_CHANGE == np.dtype(released, align=True)


def test_mypy_finds_a_field_that_is_misspelt_or_given_the_wrong_type(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    (config := tmp_path / "mypy.ini").write_text("[mypy]\nmypy_path = src\nfollow_imports = silent\n")
    report, *_ = api.run(["--config-file", str(config), "--cache-dir", str(tmp_path), "--command", SLIPS])
    assert [line.rpartition(" ")[2] for line in report.splitlines()[:-1]] == ["[assignment]", "[attr-defined]"]
