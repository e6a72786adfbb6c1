import pytest

from kais.traces.file import load_trace
from tests.cluster.samples import CLUSTER


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_trace(tmp_path / "t.csv", CLUSTER)

    return read
