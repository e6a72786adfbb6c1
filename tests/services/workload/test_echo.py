import http.client
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager, suppress

import psutil

from kais.cluster.launch import replica_command
from kais.cluster.model import Profile, Service
from kais_cli.running import raise_file_limit
from tests.live import eventually
from tests.rig import free_port


@contextmanager
def replica(speed=None, stream=0.0, **settings):
    port, service = free_port(), Service("echo", 0.5, 128 * 2**20, Profile(run_time=0.4, stream=stream), **settings)
    with subprocess.Popen(replica_command(service, speed, "127.0.0.1", port, sys.executable)) as process:
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)

        def connects():
            with suppress(ConnectionError):
                return connection.connect() is None

        try:
            eventually(connects)
            with closing(connection):
                yield connection, psutil.Process(process.pid)
        finally:
            process.terminate()


def test_it_echoes_after_its_run_time_times_work_over_speed():
    with replica(speed=0.5) as (connection, _):
        for work, least in ("0.25", 0.2), ("0", 0), ("nonsense", 0.8):
            began = time.monotonic()
            connection.request("POST", "/", b"\0\xff", {"Kais-Work": work})
            assert connection.getresponse().read() == b"\0\xff"
            assert time.monotonic() - began >= least


def test_it_streams_events_for_its_stream_time_over_speed_and_keeps_the_connection():
    with replica(speed=0.5, stream=0.1) as (connection, _):
        for asked, least in ({}, 0.2), ({"Kais-Stream": "0.15"}, 0.3):
            began = time.monotonic()
            connection.request("POST", "/", b"", {"Kais-Work": "0"} | asked)
            answer = connection.getresponse()
            assert answer.headers["Content-Type"] == "text/event-stream"
            assert answer.read().startswith(b"data: 0\n\ndata: 1\n\n")
            assert time.monotonic() - began >= least
        connection.request("POST", "/", b"whole", {"Kais-Work": "0", "Kais-Stream": "0"})
        assert connection.getresponse().read() == b"whole"


def test_a_streams_first_event_comes_before_its_end_and_hanging_up_stops_it():
    with replica() as (connection, process):
        connection.request("POST", "/", b"", {"Kais-Work": "0", "Kais-Stream": "1000"})
        with connection.getresponse() as answer:
            assert answer.readline() == b"data: 0\n"
        connection.close()
        eventually(lambda: process.num_threads() == 1)


def test_it_burns_cpu_and_memory_until_its_caller_hangs_up():
    with replica(burn=True) as (connection, process):
        assert process.memory_info().rss > 64 * 2**20
        before = sum(process.cpu_times()[:2])
        connection.request("POST", "/", b"", {"Kais-Work": "1000"})
        eventually(lambda: sum(process.cpu_times()[:2]) > before + 0.1)
        connection.close()
        eventually(lambda: process.num_threads() == 1)


def test_a_real_services_command_gets_its_port():
    service = Service("own", 1, 1, command=("serve", "--at=:{port}", "{other}"))
    assert replica_command(service, None, "127.0.0.1", 81) == ["serve", "--at=:81", "{other}"]


def test_it_answers_on_a_connection_beyond_the_first_thousand():
    raise_file_limit()
    with replica() as (first, process), ExitStack() as stack:
        for _ in range(1100):
            stack.enter_context(socket.create_connection((first.host, first.port), 30))
        eventually(lambda: process.num_fds() > 1100)
        last = stack.enter_context(closing(http.client.HTTPConnection(first.host, first.port, timeout=30)))
        last.request("POST", "/", b"hello", {"Kais-Work": "0.1"})
        assert last.getresponse().read() == b"hello"
