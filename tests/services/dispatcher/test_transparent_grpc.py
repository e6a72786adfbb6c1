import asyncio

import grpc
import pytest
from grpc import StatusCode

from kais.client import RequestError
from tests.rig import cluster, refusal_of, service, until

TRACEPARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


class Acme:
    """A user's gRPC service, whose messages are plain bytes."""

    def __init__(self):
        self.calls, self.cancelled = [], 0

    async def start(self):
        methods = {
            **{name: grpc.unary_unary_rpc_method_handler(getattr(self, name)) for name in ("Echo", "Fail", "Hang")},
            "Count": grpc.unary_stream_rpc_method_handler(self.Count),
        }
        self._server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("acme.v1.Acme", methods)])
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        await self._server.start()

    async def stop(self):
        await self._server.stop(0)

    async def Echo(self, request, context):
        self.calls.append((list(context.invocation_metadata()), context.time_remaining()))
        await context.send_initial_metadata((("first", "1"),))
        context.set_trailing_metadata((("last", "2"), ("last-bin", b"\0\xff")))
        return request

    async def Fail(self, request, context):
        await context.abort(
            StatusCode[request.decode()], "größer than 100%", (("grpc-status-details-bin", b"\x08\x09"),)
        )

    async def Hang(self, request, context):
        self.calls.append(request)
        try:
            await asyncio.Event().wait()
        finally:
            self.cancelled += 1

    async def Count(self, request, context):
        for _ in range(int(request or 2)):
            yield b"1"


@pytest.fixture
async def rig(start):
    rig = await start(cluster(service("acme", protocol="grpc", grpc_services=("acme.v1.Acme",)), service()))
    rig.acme = await rig.run(Acme())
    await rig.place("node-1", "acme", rig.acme.address)
    async with grpc.aio.insecure_channel(rig.grpc) as rig.channel:
        yield rig


async def failure(call):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await call
    return caught.value


async def test_a_call_passes_through_with_its_metadata_and_deadline(rig):
    sent = (
        ("traceparent", TRACEPARENT),
        ("twice", "1"),
        ("twice", "2"),
        ("key-bin", b"\xfe\0"),
        ("authorization", "a"),
    )
    for payload in b"\xff\0", b"":
        call = rig.channel.unary_unary("/acme.v1.Acme/Echo")(payload, timeout=20, metadata=(*sent, ("kais-token", "t")))
        assert await call == payload
    assert list(await call.initial_metadata()) == [("first", "1"), ("kais-target", "node-1")]
    assert set(await call.trailing_metadata()) >= {("last", "2"), ("last-bin", b"\0\xff"), ("kais-target", "node-1")}
    metadata, remaining = rig.acme.calls[0]
    assert tuple(tuple(entry) for entry in metadata if entry[0] not in ("user-agent", "kais-request-id")) == sent
    assert 5 < remaining < 20.5


async def test_a_services_error_passes_unchanged(rig):
    for code in StatusCode.FAILED_PRECONDITION, StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED:
        error = await failure(rig.channel.unary_unary("/acme.v1.Acme/Fail")(code.name.encode()))
        assert (error.code(), error.details()) == (code, "größer than 100%")
        trailers = dict(tuple(error.trailing_metadata()))
        assert trailers["grpc-status-details-bin"] == b"\x08\x09" and "kais-cause" not in trailers


async def test_metadata_chooses_the_service_before_the_methods_name_does(rig):
    replica = await rig.replica("node-2")
    for method in "/acme.v1.Acme/Echo", "/grpc.health.v1.Health/Check":
        assert await rig.channel.unary_unary(method)(b"x", metadata=(("kais-service", "echo"),)) == b"x"
    assert len(replica.seen) == 2 and not rig.acme.calls
    error = await failure(rig.channel.unary_unary("/acme.v1.Acne/Echo")(b""))
    assert error.code() == StatusCode.NOT_FOUND and "acme.v1.Acme" in error.details()


async def test_only_a_grpc_client_and_a_grpc_service_can_stream_messages(rig):
    await rig.replica("node-2")
    assert (await rig.client.submit("acme", b"1", path="/acme.v1.Acme/Count")).payload == b"1"
    assert (await rig.client.measure("acme", b"2", deadline=20, path="/acme.v1.Acme/Count")).cause == "streaming"
    assert (await rig.http.post("/acme/acme.v1.Acme/Count", data=b"2")).status == 501
    to_http = await refusal_of(rig.grpc, "/a.B/C", [b"1", b"2"], metadata=[("kais-service", "echo")])
    assert to_http == (StatusCode.UNIMPLEMENTED, "streaming")


async def test_cancellation_reaches_the_replica(rig):
    call = rig.channel.unary_unary("/acme.v1.Acme/Hang")(b"")
    await until(lambda: rig.acme.calls)
    call.cancel()
    await until(lambda: rig.acme.cancelled == 1 and rig.held("node-1") == 0, seconds=15)


async def test_a_replica_that_goes_away_in_mid_call_is_lost_and_one_that_overruns_is_late(rig):
    late = await rig.client.measure("acme", deadline=0.5, path="/acme.v1.Acme/Hang")
    assert late.cause == "late_running"
    call = asyncio.create_task(rig.client.measure("acme", b"again", deadline=20, path="/acme.v1.Acme/Hang"))
    await until(lambda: b"again" in rig.acme.calls)
    await rig.acme.stop()
    assert (await call).cause == "lost"


async def test_the_other_listeners_reach_a_grpc_service_by_its_methods_name(rig):
    for path in "/acme.v1.Acme/Echo", "acme.v1.Acme/Echo":
        assert (await rig.client.submit("acme", b"hello", path=path)).payload == b"hello"
    with pytest.raises(RequestError, match="needs a method"):
        await rig.client.submit("acme")
    assert await (await rig.http.post("/acme/acme.v1.Acme/Echo", data=b"hello")).read() == b"hello"
    assert (await rig.http.post("/acme/acme.v1.Acme/Fail", data=b"NOT_FOUND")).status == 404
