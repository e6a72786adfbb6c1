import dataclasses

import numpy as np
import pytest

from kais.cluster.model import Profile
from kais.errors import InputError
from kais.runs.run import Outcome
from kais.scheduling.view import new_view
from kais.state import experience
from kais.v1.trainer_pb2 import FinishedRequests
from kais_trainer import records as limits
from kais_trainer.rebuild import rebuild, run_times
from kais_trainer.records import RECORD, Records
from tests.services.trainer.rig import CLUSTER, Rig, until


def finished(ages, service="echo", **columns):
    values = {"service": 0, "deadline": 1.0, "payload": 500, "answer": 70, "outcome": 0, "run_time": 0.25}
    lists = {name: [value] * len(ages) for name, value in (values | {"cut_off": False}).items()}
    return FinishedRequests(services=[service], age=ages, **lists | columns)


def recorded(*batches):
    records = Records(clock=lambda: 0.0)
    for batch in batches:
        records.add("eap-1", batch, {"echo"})
    return records


def test_only_the_newest_requests_are_kept(monkeypatch):
    monkeypatch.setattr(limits, "MAX_REQUESTS", 5)
    records = recorded(finished([9, 8]), finished([7, 6, 5]), finished([4, 3, 2]))
    assert records.since().rows["time"].tolist() == [-6, -5, -4, -3, -2]
    assert (len(records), records.added, len(records.since(-4).rows)) == (5, 8, 2)


def test_a_name_that_is_not_in_the_cluster_is_never_stored():
    traffic = recorded(finished([1], "no-such-service"), finished([2]), FinishedRequests()).since()
    assert (len(traffic.rows), set(traffic.names)) == (1, {"eap-1", "echo"})


@pytest.mark.parametrize("bad", [{"payload": []}, {"run_time": [np.nan]}, {"deadline": [-1]}, {"outcome": [9]}])
def test_malformed_experience_is_refused(bad):
    with pytest.raises(InputError):
        recorded(finished([1], **bad))


def test_damaged_records_are_skipped_with_a_warning(tmp_path, caplog):
    (tmp_path / "r").write_bytes(recorded(finished([1])).since().to_bytes()[:-1])
    (records := Records()).load(tmp_path / "r")
    assert len(records) == 0 and "truncated" in caplog.text


@pytest.mark.parametrize("declared", [{"profile": Profile(99.0)}, {"profile": None, "image": "acme/echo"}])
def test_the_simulated_world_has_the_measured_run_times_whatever_the_file_says(declared):
    cluster = dataclasses.replace(CLUSTER, services=(dataclasses.replace(CLUSTER.services[0], **declared),))
    cluster, trace = rebuild(cluster, None, recorded(finished([1, 3], run_time=[0.25, 0.75])).since())
    profile = cluster.services[0].profile
    assert (profile.run_time, profile.payload, profile.answer) == (0.5, 500, 70 if "image" in declared else 0)
    assert (trace.time.tolist(), trace.work.tolist()) == ([0, 2], [1.5, 0.5])
    unmeasured, _ = rebuild(cluster, None, recorded(finished([1], run_time=[0])).since())
    assert unmeasured.services[0].profile.run_time == pytest.approx(0.2)  # a share of the deadline


def test_a_quiet_night_is_cut_short():
    _, trace = rebuild(CLUSTER, None, recorded(finished([30_000, 1, 0])).since())
    assert trace.time.tolist() == [0, 4, 5]


def test_runs_that_were_cut_off_do_not_make_a_service_look_fast():
    rng, rows = np.random.default_rng(1), np.zeros(20_000, RECORD)
    truth, allowed = rng.lognormal(0, 0.6, len(rows)), rng.lognormal(0.2, 0.8, len(rows))
    rows["run_time"], rows["cut_off"] = np.minimum(truth, allowed), truth > allowed
    rows["run_time"][::10] = 0
    assert truth[~rows["cut_off"]].mean() < 0.85 * truth.mean()
    filled = run_times(rows, rng)
    assert filled.mean() == pytest.approx(truth.mean(), rel=0.02)
    assert np.all(filled >= rows["run_time"])


async def test_the_world_starts_as_the_orchestrator_last_saw_it(tmp_path):
    view = new_view(CLUSTER)
    view.targets.available, view.targets.speed, view.targets.latency = [True, False, True], [3, 1, 2], 0.25
    view.pools.ready[0] = [1, 1, 2]
    async with Rig(tmp_path) as rig:
        await rig.start_trainer(learn_every=600)
        (await rig.sender("cloud")).frame(CLUSTER, view)
        frame = await until(lambda: rig.trainer.records.frame)
    cluster, _ = rebuild(CLUSTER, frame, recorded(finished([1])).since())
    assert [(node.name, node.speed, node.replicas) for node in cluster.nodes] == [("node-2", 2, ("echo", "echo"))]
    assert (cluster.cloud.speed, cluster.links.wan.latency) == (3, 0.25)


async def test_a_sender_holds_only_so_many_requests(tmp_path, monkeypatch):
    monkeypatch.setattr(experience, "MOST_REQUESTS", 10)
    async with Rig(tmp_path) as rig:
        await rig.start_trainer(learn_every=600)
        sender = await rig.sender()
        for size in range(100):
            sender.request("echo", 0.0, 1.0, size, 0, Outcome.SHED)
        await rig.until_status(lambda status: status.recorded)
        assert rig.trainer.records.since().rows["payload"].tolist() == list(range(90, 100))


def test_the_simulated_world_streams_as_the_answers_did_and_a_miss_as_they_would_have():
    batches = finished([5]), finished([4, 3, 2], stream=[6, 6, 0], outcome=[0, 0, Outcome.SHED])
    assert rebuild(CLUSTER, None, recorded(*batches).since())[1].stream[:3].tolist() == [0, 6, 6]
    assert rebuild(CLUSTER, None, recorded(batches[1]).since())[1].stream.tolist() == [6, 6, 6]
    assert rebuild(CLUSTER, None, recorded(batches[0]).since())[1].stream is None
