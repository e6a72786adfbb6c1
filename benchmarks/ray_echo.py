"""Serves the same echo behind Ray Serve's gRPC ingress: `PORT FOLDER`. It may run under a Python of its own."""

import os
import signal
import socket
import sys

import grpc
from google.protobuf.wrappers_pb2 import BytesValue


def add_echo(_: object, server: grpc.Server) -> None:
    """Ray puts its own function in place of ours."""
    method = grpc.unary_unary_rpc_method_handler(print, BytesValue.FromString, BytesValue.SerializeToString)
    server.add_generic_rpc_handlers((grpc.method_handlers_generic_handler("bench.Echo", {"Echo": method}),))


def is_isolated() -> bool:
    """Ray listens on every interface with no credentials, and looks for clouds' metadata services."""
    return [name for _, name in socket.if_nameindex()] == ["lo"]


def serve(port: int, folder: str) -> None:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    import ray
    from ray import serve

    # No access log, and room for every request that the benchmark has under way: both are faster than the defaults.
    @serve.deployment(max_ongoing_requests=64, logging_config={"enable_access_log": False})
    class Echo:
        """Answers each request with itself."""

        async def Echo(self, request: BytesValue) -> BytesValue:
            return request

    ray.init(include_dashboard=False, _node_ip_address="127.0.0.1", _temp_dir=folder)
    serve.start(
        grpc_options={"port": port, "grpc_servicer_functions": ["benchmarks.ray_echo.add_echo"]},
        logging_config={"enable_access_log": False},
    )
    serve.run(Echo.bind())
    signal.pause()


if __name__ == "__main__":
    if not is_isolated():
        sys.exit("Ray is started only in a network namespace that has nothing but loopback")
    serve(int(sys.argv[1]), sys.argv[2])
