import re
import subprocess
import sys

import pytest

import kais
from tests.needs import ROOT


def test_every_public_name_exists_and_is_documented():
    manual = "".join((ROOT / "docs" / page).read_text() for page in ("python.md", "policies.md"))
    for name in kais.__all__:
        assert getattr(kais, name) is not None
        assert re.search(rf"(`|kais\.){name}\b", manual), name
    with pytest.raises(AttributeError):
        kais.no_such_name  # noqa: B018


def test_the_clients_can_still_be_imported_from_their_modules():
    from kais.client import Client, RequestError
    from kais.client_aio import AsyncClient

    assert (Client, RequestError, AsyncClient) == (kais.Client, kais.RequestError, kais.AsyncClient)


def test_a_client_loads_nothing_of_the_simulator():
    code = "import sys, kais; kais.Client; print(*{'numpy', 'numba', 'jax', 'scipy'} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(example, names)
    assert kais.read_summary("run")["throughput_rate"] == pytest.approx(names["run"].throughput_rate, abs=1e-4)
