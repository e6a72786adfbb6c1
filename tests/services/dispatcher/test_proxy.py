"""What RFC 9110 and RFC 9112 ask of a proxy, in bytes."""

import asyncio
import random
from contextlib import suppress

import pytest
from aiohttp import web

from kais_dispatcher.listeners.forwarding import Origin, under_prefix
from tests.rig import cluster, service, until

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
CLOSE = b"Host: a\r\nConnection: close\r\n"
FORGED = {
    "X-Forwarded-For": "203.0.113.9",
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Host": "shop.example",
    "X-Forwarded-Prefix": "/api/",
    "Forwarded": "for=203.0.113.9",
}


def answering(answer):
    return lambda conversation: conversation.send(answer)


def forwarding(seen):
    return {name: value for name, value in seen.headers.items() if "forwarded" in name.lower()}


async def test_forwarding_headers_are_believed_only_from_a_trusted_proxy(start):
    rig = await start(cluster(trusted_proxies=("127.0.1.0/24",)))
    replica = await rig.replica("node-1")
    lines = "".join(f"{name}: {value}\r\n" for name, value in FORGED.items()).encode()
    for source in "127.0.0.7", "127.0.1.7":
        await rig.raw(b"GET /echo/ HTTP/1.1\r\n%bVia: 1.0 first\r\n%b\r\n" % (lines, CLOSE), source)
    await rig.client.submit("echo", metadata=FORGED)
    stranger, proxy, submitted = map(forwarding, replica.seen)
    ours = {"X-Forwarded-For": "127.0.0.7", "X-Forwarded-Proto": "http", "X-Forwarded-Host": "a"}
    assert stranger == ours | {"X-Forwarded-Prefix": "/echo"}
    assert proxy == FORGED | {"X-Forwarded-For": "203.0.113.9, 127.0.1.7", "X-Forwarded-Prefix": "/api/echo"}
    assert submitted == ours | {"X-Forwarded-For": "127.0.0.1", "X-Forwarded-Host": rig.grpc}
    assert replica.seen[0].headers.getall("Via") == ["1.0 first", "1.1 kais"]


@pytest.mark.parametrize(
    ("given", "wanted"),
    [
        ("Location: /items/?a=/b", "Location: /shop/items/?a=/b"),
        ("location: /", "location: /shop/"),
        ("Location: /shopping", "Location: /shop/shopping"),
        ("Location: http://edge:8081/items/", "Location: https://edge:8081/shop/items/"),
        ("Location: HTTP://EDGE:8081?q", "Location: https://edge:8081/shop/?q"),
        ("Location: //edge:8081/items", "Location: https://edge:8081/shop/items"),
        ("Location: http://edge:9000/folder/", "Location: https://edge:8081/shop/folder/"),
        ("Location: http://edge/folder/", "Location: https://edge:8081/shop/folder/"),
        ("Location: http://10.0.0.5:9000/a", "Location: https://edge:8081/shop/a"),
        ("Set-Cookie: a=1; Path=/; Secure", "Set-Cookie: a=1; Path=/shop/; Secure"),
        ("Set-Cookie: path=/x;path=/cart", "Set-Cookie: path=/x;path=/shop/cart"),
        ("Set-Cookie: __Host-a=1; Path=/; Secure",) * 2,
        *((same, same) for same in ("Location: /shop", "Location: /shop/a", "Location: /shop?a", "Location: next/")),
        *((same, same) for same in ("Location: https://login.example/a", "Location: http://edge:7/a", "Location: ")),
        *((same, same) for same in ("Location: mailto:a@b", "Set-Cookie: a=/; Path=/shop", "X-Location: /a")),
    ],
)
def test_what_points_into_the_service_gets_its_prefix(given, wanted):
    origin = Origin(b"", b"https", b"edge:8081", b"/shop")
    rewritten = under_prefix(f"A: b\r\n{given}\r\n".encode(), origin, b"/shop", b"edge:8081", "10.0.0.5:9000", 80)
    assert rewritten.decode() == f"A: b\r\n{wanted}\r\n"


@pytest.mark.parametrize(("status", "outcome"), [(401, "on_time"), (404, "on_time"), (429, "failed"), (500, "failed")])
async def test_a_services_own_4xx_is_an_answer_and_teaches_no_run_time(start, status, outcome):
    rig = await start()
    await rig.replica("node-1", respond=lambda _: web.Response(status=status))
    for _ in range(20):
        assert (await rig.http.get("/echo/")).status == status
    assert (rig.counted()[outcome], rig.learned().samples) == (20, 0)


@pytest.mark.parametrize("hint", [b"", b"Keep-Alive: timeout=0.1\r\n"])
async def test_a_connection_is_not_used_again_near_the_time_when_its_server_closes_it(start, hint):
    """This server acts as if its close had crossed any request that comes after 0.1 s of rest."""

    async def impatient(conversation):
        loop, writer = asyncio.get_running_loop(), conversation.writer
        if loop.time() > getattr(writer, "closes_at", loop.time() + 1):
            writer.close()
            return
        await conversation.send(b"HTTP/1.1 200 OK\r\n%bContent-Length: 0\r\n\r\n" % hint)
        writer.closes_at = closes_at = loop.time() + 0.1
        loop.call_later(0.13, lambda: writer.closes_at == closes_at and writer.close())

    rig, pauses = await start(), random.Random(0)
    replica = await rig.wired("node-1", impatient)
    for _ in range(15):
        for _ in range(4):
            assert (await rig.http.post("/echo/")).status == 200
        await asyncio.sleep(pauses.uniform(0.08, 0.15))
    assert len(replica.conversations) == 60 > replica.connections


async def test_the_host_of_a_whole_url_counts_and_not_the_header(start):
    rig = await start(cluster(service(), service("site", hosts=("www.example.com",))))
    echo, site = await rig.replica("node-1"), await rig.replica("node-1", "site")
    await rig.raw(b"GET http://www.example.com?q HTTP/1.1\r\n%b\r\n" % CLOSE)
    await rig.raw(b"GET http://other/echo/a HTTP/1.1\r\nHost: www.example.com\r\nConnection: close\r\n\r\n")
    assert [(seen.headers["Host"], seen.target) for seen in site.seen + echo.seen] == [
        ("www.example.com", "/?q"),
        ("other", "/a"),
    ]


@pytest.mark.parametrize(
    ("request_", "status", "runs"),
    [
        (b"POST /echo/ HTTP/1.0\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\nx", 200, 1),
        (b"OPTIONS * HTTP/1.1\r\n" + CLOSE + b"\r\n", 200, 0),
        (b"GET * HTTP/1.1\r\n" + CLOSE + b"\r\n", 400, 0),
        (b"CONNECT a:443 HTTP/1.1\r\nHost: a\r\n\r\n", 400, 0),
        (b"POST /echo/ HTTP/1.1\r\nTransfer-Encoding: gzip, chunked\r\n" + CLOSE + b"\r\n0\r\n\r\n", 501, 0),
        (b"POST /echo/ HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: gzip\r\n\r\n", 400, 0),
        (
            b"POST /echo/ HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n0\r\n\r\n",
            400,
            0,
        ),
        (b"POST /echo/ HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\nzz\r\n", 400, 0),
        (b"POST /echo/ HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nxy", 400, 0),
        (b"GET /echo/ HTTP/1.1\r\n\r\n", 400, 0),
        (b"GET /echo/ HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", 400, 0),
        (b"GET /echo/ HTTP/1.1\r\nHost: a\r\nA: b\r\n folded\r\n\r\n", 400, 0),
        (b"GET /echo/ HTTP/1.1\r\nHost: a\r\nA: " + b"b" * 20_000 + b"\r\n\r\n", 400, 0),
        (b"GET /echo/ HTTP/1.1\r\nHost: a\r\nA: " + b"b" * 2_000_000, 400, 0),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400, 0),
        (b"\x16\x03\x01\x02\x00", 400, 0),
    ],
    ids=lambda value: str(value)[:70],
)
async def test_an_odd_request_is_served_or_clearly_refused(start, request_, status, runs):
    rig = await start()
    replica = await rig.replica("node-1")
    answer = await rig.raw(request_)
    assert answer.startswith(b"HTTP/1.1 %d " % status) and answer.count(b"HTTP/1.1 %d " % status) == 1
    assert (b"Kais-Cause" in answer, len(replica.seen)) == (status != 200, runs)


async def test_pipelined_requests_are_answered_in_order_and_an_offer_of_h2c_is_declined(start):
    rig = await start()
    replica = await rig.replica("node-1")
    offer = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
    posts = [
        b"POST /echo/ HTTP/1.1\r\nHost: a\r\n%bContent-Length: 4\r\n\r\n<%02d>" % (offer * (n % 2), n)
        for n in range(20)
    ]
    answers = await rig.raw(b"".join(posts) + b"GET /echo/ HTTP/1.1\r\n%b\r\n" % CLOSE)
    assert [part[:2] for part in answers.split(b"<")[1:]] == [b"%02d" % number for number in range(20)]
    assert not any("Upgrade" in seen.headers or "HTTP2-Settings" in seen.headers for seen in replica.seen)


async def test_a_connection_is_not_read_far_ahead_of_the_request_that_is_being_served(start):
    rig = await start()
    replica = await rig.replica("node-1")
    reader, writer = await rig.connect()
    writer.write((b"POST /echo/ HTTP/1.1\r\nHost: a\r\nContent-Length: 60000\r\n\r\n" + bytes(60_000)) * 100)
    for _ in range(50):
        await reader.readuntil(b"HTTP/1.1 200 OK")
        await reader.readexactly(60_000)
        [connection] = rig.dispatcher.http._connections
        assert len(connection._requests) <= 10
    assert len(replica.seen) >= 50


async def test_a_body_that_was_not_read_never_passes_for_a_request(start):
    rig = await start()
    replica = await rig.replica("node-1")
    hidden = b"GET /echo/hidden HTTP/1.1\r\nHost: a\r\n\r\n"
    reader, writer = await rig.connect()
    writer.write(b"POST /nothing HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n" % len(hidden))
    assert b"Connection: close" in await reader.readuntil(b"\r\n\r\n")
    writer.write(hidden)
    writer.write_eof()
    assert b"HTTP/1.1" not in await reader.read() and not replica.seen


async def test_trailers_pass_both_ways(start):
    async def script(conversation):
        conversation.body = await conversation.reader.readuntil(b"\r\n\r\n")
        await conversation.send(b"HTTP/1.1 200 OK\r\nTrailer: Sum\r\nTransfer-Encoding: chunked\r\n\r\n")
        await conversation.send(b"2\r\nok\r\n0\r\nSum: 2\r\nKais-Cause: forged\r\n\r\n")

    rig = await start()
    replica = await rig.wired("node-1", script)
    head = b"POST /echo/ HTTP/1.1\r\nTransfer-Encoding: chunked\r\n%b\r\n" % CLOSE
    answer = await rig.raw(head + b"1\r\nx\r\n0\r\nSum: 1\r\nX-Forwarded-For: forged\r\n\r\n")
    assert replica.conversations[0].body == b"1\r\nx\r\n0\r\nSum: 1\r\n\r\n"
    assert b"Trailer: Sum\r\n" in answer and answer.endswith(b"\r\n2\r\nok\r\n0\r\nSum: 2\r\n\r\n")


@pytest.mark.parametrize(
    ("answer", "status", "within"),
    [
        (OK.replace(b"OK\r\n", b"OK\r\n" + b"".join(b"H%d: v\r\n" % n for n in range(140))), 200, b"H139: v\r\n"),
        (OK.replace(b"OK\r\n", b"OK\r\nName: M\xfcller\r\n"), 200, b"Name: M\xfcller\r\n"),
        (b"HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n" + OK, 200, b"\r\n\r\nok"),
        (OK.replace(b"\r", b""), 200, b"\r\n\r\nok"),
        (b"HTTP/1.0 200 OK\r\n\r\nuntil it closes", 200, b"Content-Length: 15\r\n"),
        (OK + b"HTTP/1.1 500 Another\r\n\r\n", 200, b"\r\n\r\nok"),
        (OK.replace(b"OK\r\n", b"OK\r\nA: " + b"b" * 200_000 + b"\r\n"), 502, b"over the limit"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", 502, b"Transfer-Encoding other"),
        (b"HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n", 502, b"unasked"),
        (OK[:-1], 503, b"Kais-Cause: lost"),
        (b"hello\r\n", 503, b"did not answer in HTTP"),
    ],
    ids=lambda value: str(value)[:50],
)
async def test_an_odd_answer_is_passed_on_or_clearly_refused(start, answer, status, within):
    async def script(conversation):
        await conversation.send(answer)
        conversation.writer.close()

    rig = await start()
    await rig.wired("node-1", script)
    given = await rig.raw(b"GET /echo/ HTTP/1.1\r\n%b\r\n" % CLOSE)
    assert given.startswith(b"HTTP/1.1 %d " % status) and within in given and b"\r\nDate: " in given


async def test_a_client_that_sends_no_whole_head_is_dropped(start, monkeypatch):
    monkeypatch.setattr("kais_dispatcher.listeners.http.KEEP_IDLE", 0.1)
    rig = await start()
    assert await rig.raw(b"GET /echo/ HT") == b""


async def test_a_reader_that_stalls_is_cut_off(start, monkeypatch):
    monkeypatch.setattr("kais_dispatcher.watchdog.STALL", 0.5)
    rig = await start()
    await rig.wired("node-1", answering(b"HTTP/1.1 200 OK\r\nContent-Length: 30000000\r\n\r\n" + bytes(30_000_000)))
    reader, writer = await rig.connect()
    writer.write(b"GET /echo/ HTTP/1.1\r\nHost: a\r\n\r\n")
    await reader.readline()
    await until(lambda: not any(rig.dispatcher._budgets.used().values()))
    with suppress(ConnectionResetError):  # a loop may report a reset that follows unread data as an end
        assert len(await reader.read()) < 30_000_000


async def test_answers_wait_for_room_and_all_arrive(start, monkeypatch):
    async def chunked(conversation):
        await conversation.begin(b"text/plain")
        for _ in range(9):
            await conversation.chunk(bytes(100_000))
            await asyncio.sleep(0.01)
        await conversation.chunk()

    monkeypatch.setattr("kais.runtime.budget.LEAST_BYTES", 0)
    rig = await start(cluster(service(concurrency=20, cpu=0.01), max_payload=1_000_000), policy="native")
    await rig.wired("node-1", chunked)

    async def fetch():
        return len(await (await rig.http.get("/echo/")).read())

    assert await asyncio.gather(*(fetch() for _ in range(20))) == [900_000] * 20
