import pytest
from aiohttp import web

from kais.security.certificates import Authority
from kais_monitor import kubelet
from kais_monitor.kubelet import Kubelet
from tests.kubernetes.gate import serving

NODE = {
    "cpu": {"usageNanoCores": 250_000_000},
    "memory": {"availableBytes": 3000, "workingSetBytes": 1000, "usageBytes": 2500},
    "fs": {"capacityBytes": 90, "usedBytes": 40},
}


class Statistics:
    def __init__(self):
        self.node, self.status, self.tokens = NODE, 200, []

    async def handle(self, request):
        assert request.path == "/stats/summary"
        self.tokens.append(request.headers["Authorization"])
        return web.json_response({"node": self.node, "pods": []}, status=self.status)


@pytest.fixture
async def served(tmp_path):
    statistics = Statistics()
    async with serving(statistics.handle, tmp_path / "account") as statistics.url:
        (tmp_path / "account/token").write_text("first")
        statistics.reader = Kubelet(statistics.url, tmp_path / "account")
        yield statistics


async def test_it_reads_the_nodes_figures_and_does_not_ask_again_at_once(served):
    found = await served.reader.read()
    assert (found.cpu_used, found.memory, found.memory_used) == (0.25, 4000, 1000)
    assert (found.storage, found.storage_used) == (90, 40)
    assert await served.reader.read() == found
    assert served.tokens == ["Bearer first"]


async def test_a_figure_that_the_kubelet_lacks_is_absent_and_not_zero(served):
    served.node = {"memory": {"workingSetBytes": 1000}}
    assert [field.name for field, _ in (await served.reader.read()).ListFields()] == ["cpu", "memory_used"]


async def test_when_refused_it_gives_nothing_and_tries_again_with_the_new_token(served, tmp_path, monkeypatch):
    monkeypatch.setattr(kubelet, "RETRY_EVERY", 0.0)
    served.status = 403
    assert await served.reader.read() is None

    served.status = 200
    (tmp_path / "account/token").write_text("second")
    assert (await served.reader.read()).memory == 4000
    assert served.tokens == ["Bearer first", "Bearer second"]


async def test_the_token_goes_only_to_a_kubelet_that_the_clusters_authority_vouches_for(served, tmp_path):
    Authority(tmp_path / "other")
    assert await Kubelet(served.url, tmp_path / "other").read() is None
    async with serving(served.handle) as plain:
        assert await Kubelet(plain, tmp_path / "account").read() is None
    assert served.tokens == []
