"""Sets the floor of the request's path: `PORT` is a gRPC echo, and `PORT UPSTREAM` a bare proxy."""

import sys

import grpc
import uvloop

METHOD = "/bench.Echo/Echo"
OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0), ("grpc.enable_channelz", 0)]


async def serve(port: str, upstream: str | None = None) -> None:
    forward = grpc.aio.insecure_channel(upstream, OPTIONS).unary_unary(METHOD) if upstream else None

    async def answer(request: bytes, context: grpc.aio.ServicerContext) -> bytes:
        return await forward(request, timeout=context.time_remaining()) if forward else request

    handler = grpc.method_handlers_generic_handler("bench.Echo", {"Echo": grpc.unary_unary_rpc_method_handler(answer)})
    server = grpc.aio.server(handlers=[handler], options=OPTIONS)
    server.add_insecure_port(f"127.0.0.1:{port}")
    await server.start()
    await server.wait_for_termination()


if __name__ == "__main__":
    uvloop.run(serve(*sys.argv[1:]))
