"""gRPC calls that stream, and those at the limits."""

import asyncio
import os

import grpc
import pytest
from grpc import StatusCode
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from kais.transport.events import AnswerHead, RequestHead
from kais.transport.grpc_wire import with_type
from kais.transport.headers import as_fields, metadata
from kais.v1.executor_pb2 import KIND_CALL
from kais_dispatcher.listeners.grpc import SUBMIT
from kais_executor.grpc_replicas import GrpcReplicas
from tests.rig import cluster, free_port, refusal_of, service, until

LIMIT = 200_000


class Bytes:
    """Its one method echoes each message, or does as that says."""

    def __init__(self, **options):
        self.options, self.timeouts, self.open = options, [], 0

    async def start(self):
        handler = grpc.method_handlers_generic_handler("a.B", {"C": grpc.stream_stream_rpc_method_handler(self._call)})
        self.server = grpc.aio.server(handlers=[handler], **self.options)
        self.address = f"127.0.0.1:{self.server.add_insecure_port('127.0.0.1:0')}"
        await self.server.start()

    async def stop(self):
        await self.server.stop(0)

    async def _call(self, messages, context):
        self.timeouts.append(context.time_remaining())
        self.open += 1
        try:
            await context.send_initial_metadata((("early", "yes"),))
            async for message in messages:
                if message.startswith(b"fail "):
                    await context.abort(StatusCode[message[5:].decode()], "as asked")
                if message == b"wait":
                    await asyncio.Event().wait()
                if message == b"ramble":
                    await context.abort(StatusCode.INTERNAL, "a" * 70_000)
                yield bytes(int(message[6:])) if message.startswith(b"zeros ") else message
        finally:
            self.open -= 1


@pytest.fixture
def through(start):
    async def started(idle=300.0, **options):
        described = service(protocol="grpc", grpc_services=("a.B",), concurrency=8, cpu=0.1, stream_idle=idle)
        rig = await start(cluster(described, max_payload=LIMIT), policy="native")
        rig.server = await rig.run(Bytes(**options))
        await rig.place("node-1", "echo", rig.server.address)
        rig.channel = await rig._stack.enter_async_context(grpc.aio.insecure_channel(rig.grpc))
        rig.call = rig.channel.stream_stream("/a.B/C")
        return rig

    return started


async def echoed(call, message=b"x"):
    await call.write(message)
    return await call.read()


async def ending(call):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await call.read()
    return caught.value.code(), caught.value.trailing_metadata().get("kais-cause")


async def test_a_client_may_wait_for_the_head_and_the_limit_is_for_one_message(through):
    rig = await through()
    call = rig.call()
    assert (await call.initial_metadata())["early"] == "yes"
    for message in [b"", *(os.urandom(LIMIT) for _ in range(20))]:
        assert await echoed(call, message) == message
    await call.done_writing()
    assert await call.read() is grpc.aio.EOF and await call.code() == StatusCode.OK
    assert (rig.counted(), rig.server.timeouts) == ({"on_time": 1}, [None])


@pytest.mark.parametrize("compression", [None, grpc.Compression.Gzip])
@pytest.mark.parametrize("message", [bytes(20 * LIMIT), b"zeros %d" % (20 * LIMIT)], ids=["request", "answer"])
@pytest.mark.parametrize("first", [True, False])
async def test_a_message_over_the_limit_is_too_large_and_no_fault_of_the_replica(through, compression, message, first):
    rig = await through(compression=compression)
    refusal = await refusal_of(rig.grpc, "/a.B/C", [message] if first else [b"x", message], compression=compression)
    assert refusal == (StatusCode.RESOURCE_EXHAUSTED, "too_large")
    assert not rig.dispatcher._outliers._breakers


async def test_submit_takes_and_is_given_compressed_messages_up_to_the_limit(through):
    rig = await through(compression=grpc.Compression.Gzip)
    accepts = {"path": "/a.B/C", "deadline": 20}
    assert (await rig.client.submit("echo", b"zeros %d" % LIMIT, **accepts)).payload == bytes(LIMIT)
    assert (await rig.client.measure("echo", b"zeros %d" % (LIMIT + 1), **accepts)).cause == "too_large"
    assert (await rig.client.measure("echo", bytes(20 * LIMIT), **accepts)).cause == "too_large"
    submit = rig.channel.unary_unary("/kais.v1.DispatcherService/Submit")
    request = b"\x0a\x04echo\x1a\x06/a.B/C\x12\x7f" + b"a" * 127
    assert b"a" * 127 in await submit(request, compression=grpc.Compression.Gzip)
    assert await submit(b"\xff").code() == StatusCode.INVALID_ARGUMENT


async def test_an_upload_that_is_slower_than_its_deadline_is_late(through):
    rig, replicas = await through(), GrpcReplicas()
    head = RequestHead(
        "", "", KIND_CALL, b"", b"/a.B/C", b"", b"kais-deadline: 300ms\r\n", 0, True, None, 0.0, None, 0.0, 0.0
    )
    call = await replicas.call(rig.grpc, head, [b"\0\0\0\1\0 and no more of it"], None, 0.0)
    assert type(await call.receive()) is AnswerHead
    assert (await call.receive()).status == StatusCode.DEADLINE_EXCEEDED.value[0] and not rig.server.timeouts
    replicas.keep_only(())
    call.close()


async def test_kais_deadline_is_for_the_first_message_and_the_calls_own_for_all_of_it(through):
    rig = await through()
    assert (await ending(rig.call(metadata=[("kais-deadline", "300ms")])))[0] == StatusCode.DEADLINE_EXCEEDED
    call = rig.call(timeout=3.0, metadata=[("kais-deadline", "1s")])
    assert await echoed(call) == b"x"
    await asyncio.sleep(1.1)
    assert await echoed(call) == b"x"
    assert (await ending(call))[0] == StatusCode.DEADLINE_EXCEEDED
    await until(lambda: rig.counted().get("on_time") == 1 and rig.server.open == rig.held("node-1") == 0)
    assert 1.0 < rig.server.timeouts[1] < 3.1


@pytest.mark.parametrize(("code", "outcome"), [("UNAUTHENTICATED", "on_time"), ("RESOURCE_EXHAUSTED", "failed")])
async def test_the_equal_of_a_4xx_is_an_answer(through, code, outcome):
    rig = await through()
    assert await refusal_of(rig.grpc, "/a.B/C", [f"fail {code}".encode()]) == (StatusCode[code], None)
    assert rig.counted()[outcome] == 1


async def test_traffic_in_either_direction_keeps_a_stream_from_being_idle(through):
    rig = await through(idle=1.0)
    call = rig.call()
    for _ in range(8):
        assert await echoed(call) == b"x"
        await asyncio.sleep(0.2)
    assert await ending(call) == (StatusCode.UNAVAILABLE, "idle")


async def test_a_call_that_a_replica_refuses_goes_elsewhere_with_all_of_its_messages(through):
    rig = await through()
    await rig.remove("node-1", rig.server.address)
    await rig.place("node-1", "echo", f"127.0.0.1:{free_port()}")
    await rig.place("node-2", "echo", rig.server.address)
    call, messages = rig.call(), [b"1", b"2", b"3"]
    for message in messages:
        await call.write(message)
    await call.done_writing()
    assert [reply async for reply in call] == messages


async def test_a_replica_that_stops_gracefully_finishes_its_calls(through):
    rig = await through()
    call = rig.call()
    assert await echoed(call) == b"x"
    stopping = asyncio.create_task(rig.server.server.stop(30))
    replicas = rig.executors["node-1"]._runner._grpc._connections
    await until(lambda: replicas[rig.server.address][0].retiring)
    assert await echoed(call) == b"x"
    await call.write(b"fail UNAVAILABLE")
    assert await ending(call) == (StatusCode.UNAVAILABLE, None)
    await stopping


async def test_a_replica_that_takes_few_calls_on_a_connection_is_given_more_connections(through):
    rig = await through(options=[("grpc.max_concurrent_streams", 2)])
    calls = [rig.call() for _ in range(5)]
    assert await asyncio.gather(*map(echoed, calls)) == [b"x"] * 5


async def test_a_call_that_is_not_read_holds_up_no_other_on_its_connection(through):
    rig = await through()
    stalled = rig.call(iter([b"zeros %d" % LIMIT] * 500))
    await stalled.initial_metadata()
    call = rig.call()
    for _ in range(50):
        assert await echoed(call, message := os.urandom(LIMIT)) == message
    assert rig.server.open == 2


async def test_a_watch_of_the_listeners_health_sees_it_stop(through):
    rig = await through()
    watch = HealthStub(rig.channel).Watch(HealthCheckRequest())
    assert (await watch.read()).status == HealthCheckResponse.SERVING
    assert await HealthStub(rig.channel).Check(HealthCheckRequest(service="other")).code() == StatusCode.NOT_FOUND
    rig.dispatcher.server.set_serving(False)
    assert (await watch.read()).status == HealthCheckResponse.NOT_SERVING
    await rig.dispatcher.stop()
    with pytest.raises(grpc.aio.AioRpcError, match="UNAVAILABLE"):
        while await watch.read():
            pass


@pytest.mark.parametrize(("messages", "outcome"), [(1, "failed"), (2, "on_time")])
async def test_an_error_that_follows_one_message_is_a_failure_and_one_that_follows_a_stream_is_not(
    through, messages, outcome
):
    rig = await through()
    assert await refusal_of(rig.grpc, "/a.B/C", [*[b"x"] * messages, b"fail INTERNAL"]) == (StatusCode.INTERNAL, None)
    assert (rig.counted()[outcome], rig.learned().samples) == (1, messages - 1)


async def test_too_much_metadata_fails_its_own_call_and_no_other(through):
    rig = await through()
    bystander = rig.call()
    assert await echoed(bystander) == b"x"
    assert await refusal_of(rig.grpc, "/a.B/C", [b"ramble"]) == (StatusCode.INTERNAL, "bad_answer")
    assert (await ending(rig.call(metadata=[("big", "a" * 70_000)])))[0] == StatusCode.RESOURCE_EXHAUSTED
    assert await echoed(bystander) == b"x"


async def test_submits_that_stall_take_only_their_own_services_room(start):
    rig, replicas = await start(cluster(service(), service("slow"))), GrpcReplicas()
    await rig.replica("node-1")
    head = RequestHead("", "", KIND_CALL, b"", SUBMIT, b"", b"", 0, True, None, 0.0, None, 0.0, 0.0)
    start_of_one = b"\0" + (64_000_000).to_bytes(4) + b"\x0a\x04slow"
    calls = [await replicas.call(rig.grpc, head, [start_of_one], None, 0.0) for _ in range(3)]
    await until(lambda: calls[-1].end)
    assert [call.end and call.end.status for call in calls] == [None, None, StatusCode.RESOURCE_EXHAUSTED.value[0]]
    assert len((await rig.client.submit("echo", bytes(5_000_000))).payload) == 5_000_000
    replicas.keep_only(())
    for call in calls:
        call.close()


async def test_a_head_request_to_a_grpc_service_gets_no_body(through):
    rig = await through()
    asked = b"HEAD /echo/a.B/C HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: 2\r\n\r\nhi"
    assert (await rig.raw(asked)).endswith(b"\r\n\r\n")


async def test_a_head_is_passed_on_before_the_first_message_and_is_no_first_byte(through):
    rig = await through()
    call = rig.channel.unary_stream("/a.B/C")(b"wait", metadata=[("kais-deadline", "2s")])
    assert (await call.initial_metadata())["early"] == "yes"
    assert (await ending(call))[0] == StatusCode.DEADLINE_EXCEEDED
    await until(lambda: rig.counted() == {"late": 1, "late_running": 1})


def test_a_content_type_is_metadata_only_where_it_names_a_codec():
    for given in b"application/grpc", b"application/grpc+json":
        block, special = metadata([(b"content-type", given), (b"a", b"b\r\nforged: c"), (b"d: e", b"f")])
        assert with_type(as_fields(block)) == [(b"content-type", given)] == list(special.items())
