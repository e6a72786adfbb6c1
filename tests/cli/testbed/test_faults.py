import random
from dataclasses import replace

import pytest

from benchmarks.faults import one_round
from benchmarks.promise import Fault, breaches
from benchmarks.traffic import IDEMPOTENT, ONCE, Call, Traffic, witnessed_cluster
from kais.client import Client
from kais.transport.receipt import Receipt
from tests.live import eventually, live_cluster

SLACK = 15.0  # so that a busy machine breaks no promise, while a call that hangs still does
GOOD = Call("a", ONCE, "eap-1", 10.0, 1.0, answered=10.5, ending="result", payload=b"a", receipt=Receipt("on_time"))
CUT_OFF = replace(GOOD, ending="UNAVAILABLE", payload=b"", receipt=None)
STREAM = replace(GOOD, streams=True, payload=b"a 7\n" * 4, ended=10.9)
BROKEN = replace(STREAM, ending="broken", payload=b"")
KILLED = Fault("kill", "dispatcher", "eap-1", start=10.45, end=12.0)


def test_the_promise_is_kept_while_each_kind_of_process_is_killed_frozen_and_restarted(tmp_path):
    with live_cluster(tmp_path, witnessed_cluster(log := tmp_path / "runs.log")) as live:
        with Traffic(live, rate=20, deadline=1.0, slack=2 * SLACK, streams=0.3) as traffic:
            faults = one_round(live, random.Random(0), pause=0.7)
        eventually(live.is_whole)
        for eap in live.endpoints["eaps"]:
            with Client(live.grpc(eap)) as client:
                assert client.submit(ONCE, b"").payload == b""
        assert not live.tracebacks()
    assert list(breaches(traffic.calls, log.read_text().split(), faults, SLACK)) == []
    assert {"result", "UNAVAILABLE"} <= {call.ending for call in traffic.calls}
    assert "result" in {call.ending for call in traffic.calls if call.streams}


@pytest.mark.parametrize(
    ("call", "runs", "faults", "breach"),
    [
        (GOOD, "a", [], None),
        (GOOD, "aa", [], "ran 2 times"),
        (replace(GOOD, service=IDEMPOTENT), "aa", [], None),
        (GOOD, "", [], "no replica made"),
        (replace(GOOD, payload=b"b"), "a", [], "no replica made"),
        (GOOD, "ab", [], "never sent"),
        (replace(GOOD, answered=None), "a", [], "no answer"),
        (replace(GOOD, answered=11.2), "a", [], "after its deadline"),
        (replace(GOOD, ending="lost"), "a", [], None),
        (replace(GOOD, ending="internal"), "a", [], "no clear answer"),
        (CUT_OFF, "a", [], "no clear answer"),
        (CUT_OFF, "a", [KILLED], None),
        (CUT_OFF, "aa", [KILLED], "ran 2 times"),
        (CUT_OFF, "a", [replace(KILLED, host="eap-2")], "no clear answer"),
        (CUT_OFF, "a", [replace(KILLED, action="restart")], "no clear answer"),
        (replace(CUT_OFF, answered=10.9), "a", [KILLED], "no clear answer"),
        (replace(CUT_OFF, answered=11.2), "a", [replace(KILLED, action="freeze")], None),
        (STREAM, "a", [], None),
        (replace(STREAM, payload=b"a 7\n" * 3), "a", [KILLED], "no replica made"),
        (replace(STREAM, payload=b"a 7\n" + b"a 8\n" * 3, service=IDEMPOTENT), "aa", [], "no replica made"),
        (BROKEN, "a", [KILLED], None),
        (BROKEN, "a", [replace(KILLED, action="restart")], "no fault to explain"),
        (replace(BROKEN, ending="hung"), "a", [KILLED], "no fault to explain"),
    ],
)
def test_the_checker_finds_each_kind_of_breach(call, runs, faults, breach):
    found = list(breaches([call], runs, faults, slack=0.1))
    assert [breach in each for each in found] == ([True] if breach else [])
