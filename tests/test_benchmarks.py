import pytest

from benchmarks import overload, request_path, streams
from kais.cluster.file import parse_cluster


@pytest.mark.parametrize("benchmark", [overload, request_path, streams])
def test_a_benchmarks_cluster_file_is_valid(benchmark):
    assert any(node.replicas for node in parse_cluster(benchmark.CLUSTER).nodes)
