import pytest

from benchmarks import overload, request_path, shared_state, streams
from kais.cluster.file import parse_cluster


@pytest.mark.parametrize("benchmark", [overload, request_path, streams])
def test_a_benchmarks_cluster_file_is_valid(benchmark):
    assert any(node.replicas for node in parse_cluster(benchmark.CLUSTER).nodes)


def test_changes_to_shared_state_take_fewer_bytes_than_whole_reports():
    wan, whole, lan, _ = shared_state.measure(eaps=2, nodes=3)
    assert 0 < lan < wan < whole
