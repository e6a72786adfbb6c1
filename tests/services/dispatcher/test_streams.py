"""Streamed HTTP answers, uploads and WebSockets."""

import asyncio
import hashlib
import json
import os

import aiohttp
import pytest
from aiohttp import web

from kais.client import RequestError
from kais.cluster.model import Link, Network
from kais.transport.receipt import Receipt
from tests.rig import TIMEOUT, cluster, service, until

GREEDY = {"policy": "native"}  # which takes node-1 if it can


def dictating(kind=b"text/event-stream"):
    """A script that sends each piece that is put in the queue. None breaks the connection, and b"" ends the answer."""
    pieces = asyncio.Queue()

    async def script(conversation):
        await conversation.begin(kind)
        while (piece := await pieces.get()) is not None:
            await conversation.chunk(piece)
            if not piece:
                return
        conversation.writer.close()

    return script, pieces.put_nowait


async def endless(conversation):
    await conversation.begin()
    while True:
        await conversation.chunk(bytes(65536))
        conversation.sent = getattr(conversation, "sent", 0) + 65536


async def begun(rig, say, **headers):
    say(b"first")
    response = await rig.http.get("/echo/", headers=headers)
    assert await response.content.readany() == b"first"
    return response


@pytest.mark.parametrize("emulated", [False, True])
@pytest.mark.parametrize(
    ("kind", "stream"),
    [(b"text/event-stream; charset=utf-8", False), (b"Application/X-NDJSON", False), (b"video/mp4", True)],
)
async def test_each_piece_arrives_before_the_next_is_sent(start, kind, stream, emulated):
    network = Network(wan=Link(0.01, 1e7)) if emulated else None
    rig = await start(cluster(service(stream=stream), max_payload=10, network=network), emulate=emulated)
    script, say = dictating(kind)
    await rig.wired("cloud", script)
    response = await begun(rig, say)
    for piece in b"second", b"third":
        say(piece)
        assert await response.content.readany() == piece
    say(b"")
    assert await response.read() == b""
    await until(lambda: rig.counted() == {"on_time": 1})
    assert rig.dispatcher._demand().wan_bytes == 16


async def test_any_other_answer_is_held_whole_and_must_be_whole_by_its_deadline(start):
    rig = await start()
    script, say = dictating(b"text/plain")
    await rig.wired("node-1", script)
    say(b"first")
    assert (await rig.http.get("/echo/", headers={"Kais-Deadline": "300ms"})).status == 504


async def test_the_deadline_is_for_the_first_byte_and_not_for_the_head(start):
    rig = await start()
    await rig.wired("node-1", dictating()[0])
    assert (await rig.http.get("/echo/", headers={"Kais-Deadline": "300ms"})).status == 504
    await until(lambda: rig.counted() == {"late": 1, "late_running": 1})


async def test_the_first_byte_and_the_time_held_are_measured_apart(start):
    rig = await start()
    script, say = dictating()
    await rig.wired("node-1", script)
    say(b"a")
    call = asyncio.create_task(rig.client.submit("echo", metadata={"Kais-Deadline": "1s"}, explain=True))
    await until(lambda: sum(rig.dispatcher._streams().values()) == 1)
    await asyncio.sleep(1.1)
    for piece in b"b", b"":
        say(piece)
    answer = await call
    receipt = answer.receipt
    assert (answer.payload, receipt.outcome) == (b"ab", "on_time")
    assert receipt.first_byte < 1.0 < receipt.stream <= receipt.held and receipt.answered > 1.1
    assert rig.learned().run_time < 1.1 <= rig.learned().stream_time

    early = Receipt.from_json((await begun(rig, say, **{"Kais-Receipt": "timings"})).headers["Kais-Receipt"])
    assert (early.outcome, early.held, early.answered) == ("on_time", None, None) and early.started < early.first_byte


async def test_a_submit_that_has_had_none_of_its_stream_by_its_own_deadline_is_late(start):
    rig = await start()
    script, say = dictating()
    await rig.wired("node-1", script)
    say(b"a")
    with pytest.raises(RequestError, match="DEADLINE_EXCEEDED"):
        await rig.client.submit("echo", deadline=1.0)
    await until(lambda: rig.counted() == {"late": 1, "late_running": 1})


async def test_a_stream_is_tried_again_before_its_first_byte_and_never_after(start):
    async def dies_after_its_head(conversation):
        await conversation.begin()
        conversation.writer.close()

    rig = await start(cluster(service(idempotent=True)), **GREEDY)
    script, say = dictating()
    first, second = await rig.wired("node-1", dies_after_its_head), await rig.wired("node-2", script)
    response = await begun(rig, say)
    say(None)
    with pytest.raises(aiohttp.ClientPayloadError):
        await response.read()
    assert (len(first.conversations), len(second.conversations), rig.counted()) == (1, 1, {"failed": 1, "lost": 1})


async def test_a_client_of_http_1_0_sees_a_break_as_a_reset_and_an_end_as_a_close(start):
    rig = await start()
    script, say = dictating()
    await rig.wired("node-1", script)
    for last in b"", None:
        reader, writer = await rig.connect()
        writer.write(b"GET /echo/ HTTP/1.0\r\n\r\n")
        say(b"first")
        assert b"chunked" not in await reader.readuntil(b"\r\n\r\nfirst")
        say(last)
        [rest] = await asyncio.gather(reader.read(), return_exceptions=True)
        assert rest == b"" if last == b"" else isinstance(rest, ConnectionResetError)


async def test_a_stream_whose_executor_goes_is_broken(start):
    rig = await start()
    script, say = dictating()
    await rig.wired("node-1", script)
    response = await begun(rig, say)
    await rig.executors["node-1"].server.stop(0)
    with pytest.raises(aiohttp.ClientPayloadError):
        await response.read()


async def test_an_idle_stream_is_broken_and_its_replica_freed(start):
    rig = await start(cluster(service(stream_idle=0.3)))
    script, say = dictating()
    await rig.wired("node-1", script)
    with pytest.raises(aiohttp.ClientError):
        await (await begun(rig, say)).read()
    await until(lambda: rig.held("node-1") == 0)
    assert rig.counted() == {"failed": 1, "idle": 1}


@pytest.mark.parametrize("leaving", ["replica", "executor", "dispatcher"])
async def test_a_stream_goes_on_for_its_services_drain_and_no_longer(start, leaving):
    rig = await start(cluster(service(drain=1.5)))
    script, say = dictating()
    await rig.wired("node-1", script)
    response = await begun(rig, say)
    stops = {"executor": rig.executors["node-1"].stop, "dispatcher": rig.dispatcher.stop}
    stopping = asyncio.create_task(stops.get(leaving, lambda: rig.drain("node-1"))())
    await asyncio.sleep(0.3)
    say(b"more")
    assert await response.content.readany() == b"more"
    with pytest.raises(aiohttp.ClientPayloadError):
        await response.read()
    await asyncio.wait_for(stopping, TIMEOUT)
    assert rig.counted() == {"failed": 1, "drained": 1}


async def test_a_stalled_stream_holds_back_its_own_replica_and_no_other_request_on_its_link(start):
    rig = await start(cluster(service(), service("other")))
    flood = await rig.wired("node-1", endless)
    await rig.replica("node-1", "other")
    _, stalled = await rig.connect()
    stalled.write(b"GET /echo/ HTTP/1.1\r\nHost: a\r\n\r\n")
    await until(lambda: flood.conversations)
    sent = [-1]
    while sent[-1] != (now := getattr(flood.conversations[0], "sent", 0)):
        sent.append(now)
        await asyncio.sleep(0.5)
    assert sent[-1] < 64e6
    payload = os.urandom(8_000_000)
    assert (await rig.client.submit("other", payload)).payload == payload

    stalled.transport.abort()
    await until(lambda: rig.held("node-1") == 0 and not any(rig.dispatcher._budgets.used().values()))
    assert rig.counted() == {"on_time": 1}


@pytest.mark.parametrize("chunked", [False, True])
async def test_a_body_over_the_limit_is_streamed_to_a_service_that_streams_and_refused_by_any_other(start, chunked):
    async def pieces():
        for at in range(0, len(body), 100_000):
            yield body[at : at + 100_000]

    rig, body = await start(cluster(service(stream=True), service("whole"), max_payload=150_000)), os.urandom(5_000_000)
    await rig.place("node-1", "echo", "127.0.0.1:1")  # nothing is taken from the client until a replica has it
    digest = lambda _: web.json_response(hashlib.sha256(replica.seen[-1].body).hexdigest())  # noqa: E731
    replica = await rig.replica("node-2", respond=digest)
    await rig.replica("node-1", "whole")
    headers = {} if chunked else {"Content-Length": str(len(body))}
    response = await rig.http.post("/echo/", data=pieces(), headers=headers)
    assert json.loads(await response.read()) == hashlib.sha256(body).hexdigest()
    assert ("Content-Length" in replica.seen[0].headers) != chunked
    assert (await rig.http.post("/whole/", data=pieces(), headers=headers)).status == 413


async def test_a_replica_may_answer_before_it_has_read_the_body(start):
    async def turns_down(conversation):
        await conversation.send(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 2\r\n\r\nno")
        await asyncio.Event().wait()

    rig = await start()
    replica = await rig.wired("node-1", turns_down)
    for _ in range(2):
        assert await (await rig.http.post("/echo/", data=aiohttp.BytesPayload(bytes(2**20) * 30))).text() == "no"
    assert replica.connections == 2


@pytest.fixture
async def websockets(start):
    async def echo(request):
        if "refuse" in request.query:
            return web.Response(status=403, text="not you")
        socket = web.WebSocketResponse(compress=False)
        await socket.prepare(request)
        async for message in socket:
            await socket.send_bytes(bytes(int(message.data)) if isinstance(message.data, str) else message.data)
        return socket

    runner = web.ServerRunner(web.Server(echo), shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    rig = await start(cluster(service(concurrency=2), max_payload=100_000))
    await rig.place("node-1", "echo", f"127.0.0.1:{runner.addresses[0][1]}")
    yield rig
    await runner.cleanup()


@pytest.mark.parametrize("too_large", [bytes(100_001), "100001"], ids=["sent", "received"])
async def test_the_limit_is_for_one_message_of_a_websocket(websockets, too_large):
    async with websockets.http.ws_connect("/echo/") as socket:
        for _ in range(20):
            await socket.send_bytes(message := os.urandom(100_000))
            assert await socket.receive_bytes() == message
        await (socket.send_str if isinstance(too_large, str) else socket.send_bytes)(too_large)
        assert (await socket.receive()).type in (aiohttp.WSMsgType.CLOSED, aiohttp.WSMsgType.ERROR)
    await until(lambda: websockets.counted() == {"failed": 1, "too_large": 1})


async def test_a_handshake_that_the_service_turns_down_is_an_ordinary_answer(websockets):
    with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
        await websockets.http.ws_connect("/echo/?refuse")
    assert refused.value.status == 403
    async with websockets.http.ws_connect("/echo/"):
        pass
    await until(lambda: websockets.counted() == {"on_time": 2} and websockets.held("node-1") == 0)
