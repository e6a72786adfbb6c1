"""`python -m kais_workload` runs one replica of the synthetic service."""

import argparse
import contextlib

from kais_workload.echo import EchoServer

parser = argparse.ArgumentParser(prog="python -m kais_workload", description="Echo each request after a while.")
parser.add_argument("--host", default="127.0.0.1")
parser.add_argument("--port", type=int, required=True)
parser.add_argument("--run-time", type=float, required=True, help="seconds, for a request whose work is 1")
parser.add_argument("--burn-cpu", type=float, default=0.0, help="cores to keep busy while a request runs")
parser.add_argument("--burn-memory", type=int, default=0, help="bytes to hold")
parser.add_argument("--stream", type=float, default=0.0, help="seconds for which an answer streams, at speed 1")
parser.add_argument("--speed", type=float, default=1.0, help="divides the time of every stream")
given = parser.parse_args()

with contextlib.suppress(KeyboardInterrupt):
    EchoServer(**vars(given)).serve()
