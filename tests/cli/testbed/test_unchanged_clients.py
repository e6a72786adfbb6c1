"""Unchanged clients and servers, through a live cluster."""

import asyncio
import importlib
import json
import os
import queue
import signal
import socket
import ssl
import subprocess
import sys
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import grpc
import openai
import psutil
import pytest
from websockets.exceptions import ConnectionClosedError
from websockets.sync.client import connect

from benchmarks.processes import peak_growth, running
from kais.client.aio import AsyncClient
from tests.live import eventually, get, live_cluster
from tests.rig import free_port

SERVERS = Path(__file__).parents[2] / "servers"
DEADLINE = 2.0  # for the first byte
OUTLASTING = DEADLINE + 0.5
# `native` goes to the cloud only where the edge has no replica.
CLUSTER = """\
network: {{lan: {{latency: 1ms, bandwidth: 100Gbps}}, wan: {{latency: 20ms, bandwidth: 100Mbps}}}}
cloud: {{cpu: 2}}
x-both: &both {{resources: {{cpu: 10m, memory: 256Mi}}, concurrency: 64, min_replicas: {edge}, max_replicas: {edge}}}
services:
  - {{<<: *both, name: shop, protocol: http, command: {shop}}}
  - {{<<: *both, name: talk, protocol: grpc, command: {talk}, grpc_services: [talk.Talk]}}
eaps:
  - name: eap-1
    nodes: [{{name: node-1, cpu: 2, memory: 2Gi, replicas: {replicas}}}]
"""


@pytest.fixture(scope="module")
def stubs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stubs")
    outputs = f"--python_out={folder}", f"--grpc_python_out={folder}"
    subprocess.run([sys.executable, "-m", "grpc_tools.protoc", f"-I{SERVERS}", *outputs, "talk.proto"], check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        return folder, importlib.import_module("talk_pb2").Say, importlib.import_module("talk_pb2_grpc").TalkStub


class Site:
    """Makes each kind of client for one cluster."""

    def __init__(self, live, stubs, target, listeners, certs=None):
        self.live, self.target, self.listeners, (_, self.Say, stub) = live, target, listeners, stubs
        self.headers, self.trust, self.secure = {"kais-deadline": f"{DEADLINE}s"}, None, "s" if certs else ""
        self.channel = grpc.insecure_channel(listeners["grpc"])
        if certs:
            self.headers["kais-token"] = (certs / "token").read_text().strip()
            self.trust = ssl.create_default_context(cafile=certs / "ca.crt")
            authority = grpc.ssl_channel_credentials((certs / "ca.crt").read_bytes())
            self.channel = grpc.secure_channel(listeners["grpc"], authority)
        self.talk, self.metadata = stub(self.channel), tuple(self.headers.items())
        self.url = f"http{self.secure}://{listeners['http']}"

    def chat(self, tokens):
        http = openai.DefaultHttpxClient(verify=self.trust or True, trust_env=False)
        client = openai.OpenAI(base_url=f"{self.url}/shop/v1", api_key="theirs", http_client=http, max_retries=0)
        return client.chat.completions.create(
            model="m", messages=[], max_tokens=tokens, stream=True, extra_headers=self.headers
        )

    def websocket(self, **options):
        url = f"ws{self.secure}://{self.listeners['http']}/shop/echo"
        return connect(url, ssl=self.trust, additional_headers=self.headers, proxy=None, **options)

    def open(self, path):
        handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=self.trust)
        request = urllib.request.Request(self.url + path, headers=self.headers | {"kais-deadline": "60s"})
        return urllib.request.build_opener(*handlers).open(request, timeout=90)

    def is_served(self):
        try:
            self.talk.Once(self.Say(), metadata=self.metadata)
            return self.open("/shop/items/").headers["Kais-Target"] == self.target
        except (OSError, grpc.RpcError):
            return False

    def metric(self, start):
        return sum(
            float(line.split()[-1]) for line in get(self.listeners["metrics"]).splitlines() if line.startswith(start)
        )


def guarded_dispatcher(live, stack):
    """`kais up` leaves its listeners plain, so this starts the same dispatcher again with TLS and the token."""
    plain = psutil.Process(live.pid("dispatcher", "eap-1")).cmdline()
    flags = dict(word.split("=", 1) for word in plain if word.startswith("--") and "=" in word)
    directory, ports = json.loads(Path(flags["--directory"]).read_text()), [free_port() for _ in range(3)]
    grpc_address, http_address, metrics = (f"127.0.0.1:{port}" for port in ports)
    directory["hosts"]["eap-1"] |= {"dispatcher": grpc_address, "http": http_address}
    (own := live.folder / "directory.json").write_text(json.dumps(directory))
    command = [word for word in plain if word != "--open-doors"]
    stack.enter_context(running(*command, f"--directory={own}", f"--metrics-port={ports[2]}"))
    return {"grpc": grpc_address, "http": http_address, "metrics": f"http://{metrics}/metrics"}


@pytest.fixture(scope="module", params=[("node-1", False), ("cloud", True)], ids=["edge", "cloud, with TLS"])
def started(request, stubs, tmp_path_factory):
    target, tls = request.param
    text = CLUSTER.format(
        shop=json.dumps([sys.executable, str(SERVERS / "shop.py"), "{port}"]),
        talk=json.dumps([sys.executable, str(SERVERS / "talk.py"), "{port}", str(stubs[0])]),
        edge=int(target != "cloud"),
        replicas="[]" if target == "cloud" else "[shop, talk]",
    )
    flags = "--policy", "native", *["--tls"] * tls
    with live_cluster(tmp_path_factory.mktemp("site"), text, *flags) as live, ExitStack() as stack:
        [metrics] = [each["metrics"] for each in live.endpoints["processes"] if "dispatcher" in each["roles"]]
        plain = {"grpc": live.grpc(), "http": live.http(), "metrics": metrics}
        listeners = guarded_dispatcher(live, stack) if tls else plain
        site = Site(live, stubs, target, listeners, live.state / "certs" if tls else None)
        with site.channel:
            yield site
        assert not live.tracebacks()


@pytest.fixture
def site(started):
    eventually(started.is_served, 120)
    return started


at_the_edge = pytest.mark.parametrize("started", [("node-1", False)], ids=["edge"], indirect=True)


def test_every_kind_of_stream_outlasts_the_deadline_for_its_first_byte(site):
    def openai_stream():
        with site.chat(tokens := int(10 * OUTLASTING)) as stream:
            assert stream.response.headers["Kais-Target"] == site.target
            assert [chunk.choices[0].delta.content for chunk in stream][1:] == list(map(str, range(tokens)))

    def websocket():
        with site.websocket(subprotocols=["talk"]) as socket:
            assert socket.subprotocol == "talk" and socket.recv().isdigit()
            time.sleep(OUTLASTING)
            socket.send(message := os.urandom(500_000))
            assert socket.recv() == message
        assert socket.close_code == 1000

    def server_stream():
        call = site.talk.Repeat(site.Say(count=5, pause=OUTLASTING / 4), metadata=site.metadata)
        assert [reply.count for reply in call] == list(range(5))
        assert ("kais-target", site.target) in call.trailing_metadata()

    def both_ways():
        said = queue.Queue()
        call = site.talk.Chat(iter(said.get, None), metadata=site.metadata)
        assert next(call).text == b"hello"
        time.sleep(OUTLASTING)
        for text in b"one", os.urandom(500_000):
            said.put(site.Say(text=text))
            assert next(call).text == text
        said.put(None)
        assert list(call) == [] and call.code() == grpc.StatusCode.OK

    def client_stream():
        words = [bytes([number]) * 20_000 for number in range(10)]
        patient = tuple((site.headers | {"kais-deadline": "60s"}).items())
        assert site.talk.Gather((site.Say(text=word) for word in words), metadata=patient).text == b"".join(words)

    kinds = openai_stream, websocket, server_stream, both_ways, client_stream
    with ThreadPoolExecutor(len(kinds)) as threads:
        for done in [threads.submit(kind) for kind in kinds]:
            done.result()


def test_a_client_that_leaves_frees_its_stream(site):
    with site.chat(10_000) as stream, site.websocket() as socket:
        call = site.talk.Repeat(site.Say(count=10_000, pause=0.1), metadata=site.metadata)
        assert next(stream) and socket.recv() and next(call)
        assert site.metric("kais_open_streams") == 3
        eventually(lambda: site.live.host(site.target)["requests"] == 3)
        call.cancel()
    eventually(lambda: site.live.host(site.target)["requests"] == 0)
    assert site.metric("kais_open_streams") == site.metric("kais_buffered_bytes") == 0


def test_a_redirect_and_a_cookie_keep_the_prefix_and_a_stray_link_is_pointed_to_hosts(site):
    with site.open("/shop/items") as page:
        assert (page.url, json.load(page)) == (f"{site.url}/shop/items/", ["tea"])
        assert "Path=/shop/;" in page.headers["Set-Cookie"]
    with pytest.raises(urllib.error.HTTPError) as stray:
        site.open("/openapi.json")
    assert b"`hosts`" in stray.value.read()


@at_the_edge
def test_readers_that_stall_are_cut_off_within_the_bound_and_others_are_served(site):
    with peak_growth([psutil.Process(site.live.pid("dispatcher", "eap-1"))]) as growth, ExitStack() as stack:
        readers = [stack.enter_context(socket.create_connection(site.live.http().split(":"))) for _ in range(60)]
        for reader in readers:
            reader.sendall(b"GET /shop/bytes/20000000 HTTP/1.1\r\nHost: a\r\nKais-Deadline: 300s\r\n\r\n")
        eventually(lambda: site.metric("kais_buffered_bytes") > 100e6)
        assert json.load(site.open("/shop/items/")) == ["tea"]
        cut_off = set()
        errors = lambda: [each for each in readers if each.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)]  # noqa: E731
        eventually(lambda: cut_off.update(errors()) or len(cut_off) >= 20, 120)
    assert len(site.open("/shop/bytes/20000000").read()) == 20_000_000
    assert growth[0] < 600e6


@at_the_edge
def test_large_calls_at_once_are_refused_before_they_are_read(site):
    async def submit_all():
        async with AsyncClient(site.live.grpc()) as client:
            payload = bytes(20_000_000)
            calls = (client.measure("shop", payload, deadline=120, path="/bytes/1?wait=5") for _ in range(60))
            return [receipt.cause for receipt in await asyncio.gather(*calls)]

    with peak_growth([psutil.Process(site.live.pid("dispatcher", "eap-1"))]) as growth:
        causes = asyncio.run(submit_all())
    assert set(causes) == {"", "queue_full"} and growth[0] < 600e6


def test_every_client_sees_an_error_when_its_replica_dies_in_mid_stream(site):
    lost = site.metric('kais_requests_total{eap="eap-1",outcome="failed"')
    with site.chat(10_000) as stream, site.websocket() as socket:
        call = site.talk.Repeat(site.Say(count=10_000, pause=0.1), metadata=site.metadata)
        for pid in {int(next(stream).choices[0].delta.content), int(socket.recv()), next(call).pid}:
            os.kill(pid, signal.SIGKILL)
        with pytest.raises(Exception, match=r"incomplete chunked read|Connection error"):
            list(stream)
        with pytest.raises(ConnectionClosedError):
            socket.recv()
        with pytest.raises(grpc.RpcError):
            list(call)
        assert call.code() == grpc.StatusCode.UNAVAILABLE and ("kais-cause", "lost") in call.trailing_metadata()
    assert site.metric('kais_requests_total{eap="eap-1",outcome="failed"') == lost + 3
