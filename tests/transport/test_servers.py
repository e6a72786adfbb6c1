"""Servers and channels together."""

import asyncio

import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from kais.errors import InputError, KaisError
from kais.runtime.context import Role, ServiceContext
from kais.security.certificates import issue_all
from kais.security.tls import Credentials
from kais.transport import options
from kais.transport.channels import Channels, connect
from kais.transport.servers import Server, claim_port, is_loopback
from kais.v1.executor_pb2_grpc import ExecutorServiceServicer, add_ExecutorServiceServicer_to_server
from tests.rig import TIMEOUT, cluster, free_port, until


@pytest.fixture
def context():
    return ServiceContext(cluster(), "cloud", directory={(Role.EXECUTOR, "cloud"): f"127.0.0.1:{free_port()}"})


@pytest.fixture
async def server(context):
    server = Server(context, Role.EXECUTOR)
    yield server
    await server.stop()


@pytest.fixture
async def channels(context):
    channels = Channels(context)
    yield channels
    await channels.close()


async def test_a_second_server_on_a_port_refuses_to_start_and_names_it(context, server, monkeypatch):
    await server.start()
    with pytest.raises(KaisError, match=f"port {context.port(Role.EXECUTOR)}.*in use"):
        await Server(context, Role.EXECUTOR).start()
    monkeypatch.setattr(
        "kais.transport.servers.claim_port", ServiceContext.port
    )  # as if both had found it free at once
    with pytest.raises(KaisError, match=f"port {context.port(Role.EXECUTOR)}"):
        await Server(context, Role.EXECUTOR).start()


def test_listening_beyond_loopback_takes_certificates_or_insecure(context, monkeypatch):
    monkeypatch.setattr("kais.transport.servers.is_loopback", lambda _: False)  # so that nothing really opens beyond it
    with pytest.raises(InputError, match="--insecure"):
        claim_port(context, Role.HTTP)
    context.insecure = True
    assert claim_port(context, Role.HTTP) == 0


def test_only_loopback_counts_as_loopback():
    assert all(map(is_loopback, ["127.0.0.1", "127.8.0.1", "::1", "localhost"]))
    assert not any(map(is_loopback, ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example.com"]))


async def test_a_method_with_no_list_of_callers_cannot_be_served(server):
    with pytest.raises(ValueError, match="SetReplicas"):
        server.add(add_ExecutorServiceServicer_to_server, ExecutorServiceServicer(), {})


async def test_a_peer_is_tried_every_second_or_so_however_long_it_has_been_away(context, channels):
    """With gRPC's own back-off, ten attempts would take two minutes."""
    attempts = []

    def hang_up(_, writer):
        attempts.append(writer.close())

    async with await asyncio.start_server(hang_up, "127.0.0.1", context.port(Role.EXECUTOR)):
        channel = channels.channel(Role.EXECUTOR)
        await until(lambda: channel.get_state(try_to_connect=True) and len(attempts) >= 10)
    server = Server(context, Role.EXECUTOR)
    await server.start()
    await asyncio.wait_for(channel.channel_ready(), TIMEOUT)
    await server.stop()


async def test_a_channel_that_stays_broken_is_replaced_and_a_sound_one_is_kept(server, channels, monkeypatch):
    monkeypatch.setattr("kais.transport.channels.RECONNECT_AFTER", 0.0)
    broken = channels.channel(Role.EXECUTOR)
    assert not await connect(broken, 20)
    sound = channels.channel(Role.EXECUTOR)
    await server.start()
    assert sound is not broken and await connect(sound, 20)
    assert channels.channel(Role.EXECUTOR) is sound


async def test_an_idle_stream_outlasts_many_pings(server):
    await server.start()
    eager = dict(options.channel_options()) | {"grpc.keepalive_time_ms": 100}
    async with grpc.aio.insecure_channel(server.address, list(eager.items())) as channel:
        watch = HealthStub(channel).Watch(HealthCheckRequest())
        await watch.read()
        await asyncio.sleep(2)  # a server with gRPC's defaults hangs up at the third ping
        await server.set_serving(False)
        assert (await watch.read()).status == HealthCheckResponse.NOT_SERVING


def test_a_half_written_renewal_leaves_the_old_credentials_in_use(tmp_path, monkeypatch):
    monkeypatch.setattr("kais.security.tls.REREAD", 0.0)
    issue_all(cluster(), tmp_path)
    credentials = Credentials(tmp_path / "node-1")
    old = credentials.keys
    (tmp_path / "node-1/tls.key").write_bytes((tmp_path / "node-2/tls.key").read_bytes())
    assert credentials.keys is old
    with pytest.raises(InputError, match="kais certs"):
        Credentials(tmp_path / "node-1")
    issue_all(cluster(), tmp_path)
    assert credentials.keys.certificate != old.certificate and credentials.keys.authority == old.authority


async def test_a_channel_whose_connection_has_ended_is_replaced_so_that_its_name_is_resolved_again(
    server, channels, monkeypatch
):
    await server.start()
    first = channels.channel(Role.EXECUTOR)
    assert await connect(first, 20)
    await server.stop()
    await until(lambda: first.get_state() == grpc.ChannelConnectivity.IDLE)
    monkeypatch.setattr("kais.transport.channels.RECONNECT_AFTER", 0.0)
    assert channels.channel(Role.EXECUTOR) is not first
