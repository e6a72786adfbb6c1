"""A rig with certificates, and the callers that it must refuse."""

import asyncio
import json
import logging
import ssl

import aiohttp
import grpc
import pytest
from grpc import StatusCode

from kais.client import Client, RequestError
from kais.client_aio import AsyncClient
from kais.logs import JsonFormatter
from kais.runtime.context import Role
from kais.security.certificates import OPERATOR_FOLDER, Authority, issue_all
from kais.security.tls import Credentials, Identity, Tier
from kais.transport.channels import open_channel
from kais.v1 import executor_pb2 as pb
from kais.v1.executor_pb2_grpc import ExecutorServiceStub
from kais.v1.monitor_pb2 import JoinRequest, TargetReport
from kais.v1.monitor_pb2_grpc import MonitorServiceStub
from tests.rig import cluster, until


@pytest.fixture
def certs(tmp_path):
    issue_all(cluster(), tmp_path / "certs")
    return tmp_path / "certs"


@pytest.fixture
async def rig(start, certs):
    rig = await start(certs=certs)
    rig.echo, rig.token = await rig.replica("node-1"), (certs / "token").read_text()
    return rig


async def status_of(channel, method="GetLoad", request=None):
    async with channel:
        return await getattr(ExecutorServiceStub(channel), method)(request or pb.GetLoadRequest(), timeout=20).code()


async def https(rig, headers):
    trust = ssl.create_default_context(cafile=rig.certs / "ca.crt")
    async with aiohttp.request(
        "GET", f"https://{rig.dispatcher.http.address}/echo/", headers=headers, ssl=trust
    ) as got:
        return got.status


async def test_a_service_refuses_no_certificate_another_authoritys_and_an_expired_one(rig, certs, tmp_path):
    address, eap = rig.directory[Role.EXECUTOR, "node-1"], Identity(Tier.EAP, "eap-1")
    Authority(certs).issue(eap, tmp_path / "expired", days=-0.5)
    Authority(tmp_path / "other").issue(eap, tmp_path / "foreign")
    (tmp_path / "foreign/ca.crt").write_bytes((certs / "ca.crt").read_bytes())  # so that only the server can object
    trust_only = grpc.ssl_channel_credentials((certs / "ca.crt").read_bytes())
    refused = [
        open_channel(address),
        grpc.aio.secure_channel(address, trust_only, [("grpc.ssl_target_name_override", Tier.NODE.server_name)]),
        open_channel(address, Credentials(tmp_path / "expired"), Tier.NODE),
        open_channel(address, Credentials(tmp_path / "foreign"), Tier.NODE),
    ]
    assert [await status_of(channel) for channel in refused] == [StatusCode.UNAVAILABLE] * 4
    assert await status_of(open_channel(address, Credentials(certs / "eap-1"), Tier.NODE)) == StatusCode.OK


async def test_a_node_cannot_move_replicas_run_requests_report_for_another_or_pose_as_the_cloud(rig, certs):
    address, node = rig.directory[Role.EXECUTOR, "node-1"], Credentials(certs / "node-2")
    calls = {
        "SetReplicas": pb.SetReplicasRequest(),
        "DrainReplica": pb.DrainReplicaRequest(),
        "Link": iter(()),
        "Execute": iter(()),
    }
    for method, request in calls.items():
        assert await status_of(open_channel(address, node, Tier.NODE), method, request) == StatusCode.PERMISSION_DENIED
    cloud = open_channel(address, Credentials(certs / "cloud"), Tier.NODE)
    assert await status_of(cloud, "DrainReplica", calls["DrainReplica"]) == StatusCode.OK
    assert await status_of(open_channel(address, Credentials(certs / "eap-1"), Tier.CLOUD)) == StatusCode.UNAVAILABLE
    async with open_channel(rig.directory[Role.MONITOR, "eap-1"], node, Tier.EAP) as channel:
        join = MonitorServiceStub(channel).Join(iter([JoinRequest(target=TargetReport(name="node-1"))]), timeout=20)
        assert await join.code() == StatusCode.PERMISSION_DENIED


async def test_every_listener_takes_tls_and_the_token(rig, certs):
    trust = grpc.ssl_channel_credentials((certs / "ca.crt").read_bytes())
    for token, allowed in (None, False), ("wrong", False), (rig.token[:-1], False), (rig.token, True):
        headers = {"kais-token": token} if token else {}
        assert await https(rig, headers) == (200 if allowed else 401)
        async with grpc.aio.secure_channel(rig.grpc, trust) as channel:
            for method in "/kais.v1.DispatcherService/Submit", "/their.Own/Method":
                call = channel.unary_unary(method)(
                    b"\x0a\x04echo", metadata=(*headers.items(), ("kais-service", "echo"))
                )
                assert await call.code() == (StatusCode.OK if allowed else StatusCode.UNAUTHENTICATED)
    assert len(rig.echo.seen) == 3
    assert not any(rig.token in str(seen.headers) for seen in rig.echo.seen)
    async with AsyncClient(rig.grpc, token=rig.token) as without_tls:
        with pytest.raises(RequestError, match="UNAVAILABLE"):
            await without_tls.submit("echo")


async def test_a_burst_of_connections_leaves_a_tls_listener_serving(rig, certs):
    for _ in range(10):
        for _, writer in await asyncio.gather(*(asyncio.open_connection(*rig.grpc.split(":")) for _ in range(20))):
            writer.close()
    async with AsyncClient(rig.grpc, token=rig.token, authority=certs / "ca.crt") as client:
        assert (await client.submit("echo")).target == "node-1"


async def test_the_clients_listener_offers_no_internal_call(rig, certs):
    async with open_channel(rig.grpc, Credentials(certs / OPERATOR_FOLDER), Tier.EAP) as channel:
        for method in "ExecutorService/SetReplicas", "MonitorService/GetReport":
            call = channel.unary_unary(f"/kais.v1.{method}")(b"", metadata=(("kais-token", rig.token),))
            assert await call.code() == StatusCode.UNIMPLEMENTED


async def test_open_listeners_need_no_token_while_the_services_still_use_tls(start, certs):
    rig = await start(certs=certs, open_listeners=True)
    await rig.replica("node-1")
    assert (await rig.client.submit("echo")).target == "node-1"
    assert (await rig.http.get("/echo/")).status == 200
    assert await status_of(open_channel(rig.directory[Role.EXECUTOR, "node-1"])) == StatusCode.UNAVAILABLE


async def test_new_certificates_and_a_new_token_are_taken_without_a_restart(rig, certs):
    for name in "ca.crt", "token":  # a whole new authority, so that nothing old can pass for new
        (certs / name).unlink()
    issue_all(rig.cluster, certs)
    authority, token = (certs / "ca.crt").read_bytes(), (certs / "token").read_text()
    await until(lambda: all(context.credentials.keys.authority == authority for context in rig.contexts.values()))
    with Client(rig.grpc, token=token, authority=certs / "ca.crt") as client:
        assert (await asyncio.to_thread(client.submit, "echo")).target == "node-1"
    assert [await https(rig, {"Kais-Token": each}) for each in (token, rig.token)] == [200, 401]


async def test_logs_follow_one_request_id_across_the_tiers_and_hold_no_token_or_payload(rig, certs, caplog):
    caplog.set_level(logging.DEBUG)
    async with AsyncClient(rig.grpc, token=rig.token, authority=certs / "ca.crt") as client:
        answer = await client.submit("echo", b"a private matter", explain=True)
    trust = ssl.create_default_context(cafile=certs / "ca.crt")
    reader, writer = await asyncio.open_connection(*rig.dispatcher.http.address.split(":"), ssl=trust)
    writer.write(f"GET /echo/ HTTP/1.1\r\nKais-Token : {rig.token}\r\n\r\n".encode())
    assert b" 400 " in await reader.readline()
    writer.close()
    lines = [JsonFormatter().format(record) for record in caplog.records]
    assert not any(secret in line for line in lines for secret in (rig.token, "a private matter"))
    ours = [entry for entry in map(json.loads, lines) if entry.get("request") == answer.receipt.id]
    assert [(entry["source"], entry["host"]) for entry in ours] == [("executor", "node-1"), ("dispatcher", "eap-1")]
    assert rig.echo.seen[0].headers["Kais-Request-Id"] == answer.receipt.id
