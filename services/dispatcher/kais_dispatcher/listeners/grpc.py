"""Listens for gRPC calls."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from time import monotonic
from typing import Any, NoReturn

import grpc

from kais.cluster.model import Service
from kais.transport import receipt
from kais.transport.headers import Metadata, from_grpc, to_grpc
from kais.v1.dispatcher_pb2 import SubmitRequest, SubmitResponse
from kais.v1.executor_pb2 import ExecuteResponse
from kais_dispatcher.causes import Cause, RefusedError, as_grpc, is_http
from kais_dispatcher.listeners.ingress import Ingress
from kais_dispatcher.request import InboundRequest
from kais_dispatcher.wire import with_payload

NAME = "kais.v1.DispatcherService"
SUBMIT = f"/{NAME}/Submit"
OWN_SERVICES = ("/grpc.health.", "/grpc.reflection.")
HALF_CLOSE_SECONDS = 1.0  # a unary client ends its side of the call together with its message
LONGEST_DETAILS = 1024  # bytes of an HTTP service's error; clients refuse metadata of several KiB

Rpc = grpc.aio.ServicerContext


class GrpcListener(grpc.GenericRpcHandler):
    """Takes `Submit`, and any unary method of a user's own service."""

    def __init__(self, ingress: Ingress, serve: Callable[[InboundRequest], Awaitable[None]]) -> None:
        self._ingress, self._serve = ingress, serve
        self._submit_handler: grpc.RpcMethodHandler = grpc.unary_unary_rpc_method_handler(
            self._submit, SubmitRequest.FromString
        )

    def service(self, call: Any) -> grpc.RpcMethodHandler | None:
        """A stranger is refused here, before any payload is read."""
        asked = dict(call.invocation_metadata or ())
        if call.method.startswith(OWN_SERVICES) and receipt.SERVICE not in asked:
            return None
        try:
            self._ingress.check_token(asked.get(receipt.TOKEN))
            if call.method == SUBMIT:
                return self._submit_handler
            if call.method.startswith("/kais.v1."):
                return None
            named = asked.get(receipt.SERVICE)
            service = self._ingress.named(named) if named else self._ingress.with_method(call.method)
        except RefusedError as refusal:
            return grpc.stream_unary_rpc_method_handler(partial(_refuse_call, refusal))
        # Only the client knows whether its method streams, so it is taken as a stream that must hold one message.
        return grpc.stream_unary_rpc_method_handler(partial(self._pass_on, service, call.method))

    async def _submit(self, request: SubmitRequest, rpc: Rpc) -> bytes:
        try:
            service, path = self._ingress.named(request.service), request.path or "/"
            if service.protocol == "grpc" and not path.startswith("/"):
                path = f"/{path}"
            inbound = self._inbound(service, path, request.payload, rpc)
        except RefusedError as refusal:
            await _refuse(refusal, rpc, [])
        await self._serve(inbound)
        await _conclude(inbound, rpc)
        return with_payload(SubmitResponse(target=inbound.target or ""), inbound.answer)

    async def _pass_on(self, service: Service, method: str, _: object, rpc: Rpc) -> bytes:
        try:
            inbound = self._inbound(service, method, await self._only_message(service, method, rpc), rpc)
        except RefusedError as refusal:
            await _refuse(refusal, rpc, [])
        await self._serve(inbound)
        if isinstance(inbound.result, ExecuteResponse):
            await rpc.send_initial_metadata((*to_grpc(inbound.result.headers), (receipt.TARGET, inbound.target or "")))
        await _conclude(inbound, rpc)
        return inbound.answer

    async def _only_message(self, service: Service, method: str, rpc: Rpc) -> bytes:
        try:
            async with asyncio.timeout(self._ingress.deadline(service, None, rpc.time_remaining())):
                first = await rpc.read()
            async with asyncio.timeout(HALF_CLOSE_SECONDS):
                if isinstance(first, bytes) and await rpc.read() is grpc.aio.EOF:
                    return first
        except TimeoutError:
            pass
        raise RefusedError(Cause.STREAMING, f"{method} was called as a stream")

    def _inbound(self, service: Service, path: str, payload: bytes, rpc: Rpc) -> InboundRequest:
        metadata = tuple(rpc.invocation_metadata() or ())
        asked = dict(metadata)
        deadline = self._ingress.deadline(service, asked.get(receipt.DEADLINE), rpc.time_remaining())
        inbound = self._ingress.inbound(service, "POST", path, payload, monotonic(), deadline)
        inbound.wants = str(asked.get(receipt.RECEIPT, ""))
        inbound.message.headers.extend(from_grpc(metadata))
        return inbound


async def _conclude(inbound: InboundRequest, rpc: Rpc) -> None:
    """Set the trailers, and end the call here unless the service answered well."""
    trailers: Metadata = [(receipt.REQUEST_ID, inbound.message.id)]
    if inbound.target:
        trailers.append((receipt.TARGET, inbound.target))
    if inbound.wants:
        trailers.append((receipt.RECEIPT, inbound.receipt().to_json()))
    answer = inbound.result
    if not isinstance(answer, ExecuteResponse):
        await _refuse(answer or RefusedError(Cause.INTERNAL), rpc, trailers)
    trailers += to_grpc(answer.trailers)
    if (code := as_grpc(answer.status)) != grpc.StatusCode.OK:
        details = answer.detail
        if is_http(answer.status):
            details = inbound.answer[:LONGEST_DETAILS].decode(errors="replace") or f"HTTP {answer.status} {details}"
            trailers.append((receipt.STATUS, str(answer.status)))
        await _abort(rpc, code, details, trailers)
    rpc.set_trailing_metadata(tuple(trailers))


async def _refuse(refusal: RefusedError, rpc: Rpc, trailers: Metadata) -> NoReturn:
    await _abort(rpc, refusal.cause.code, str(refusal), [*trailers, (receipt.CAUSE, refusal.cause.word)])


async def _abort(rpc: Rpc, code: grpc.StatusCode, details: str, trailers: Metadata) -> NoReturn:
    try:
        await rpc.abort(code, details, tuple(trailers))
    except grpc.aio.AbortError as error:
        # gRPC keeps the error in a cycle, and its frames would keep the payload until a collection.
        asyncio.get_running_loop().call_soon(error.with_traceback, None)
        raise


async def _refuse_call(refusal: RefusedError, _: object, rpc: Rpc) -> None:
    await _refuse(refusal, rpc, [])
