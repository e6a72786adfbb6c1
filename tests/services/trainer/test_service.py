import errno
import os
import subprocess
import sys

import grpc
import numpy as np
import pytest

from kais.history.history import gather
from kais.networks.file import model_to_bytes
from kais.networks.model import Model
from kais.runs.run import Outcome
from kais.runtime import metrics
from kais.security.certificates import issue_all
from kais.state.model_feed import ModelFeed
from kais.v1 import trainer_pb2 as pb
from tests.services.trainer.models import blank
from tests.services.trainer.rig import CLUSTER, Rig, until, with_nodes


@pytest.fixture
async def rig(tmp_path):
    async with Rig(tmp_path) as rig:
        await rig.start_trainer()
        yield rig


def runs(feed, version):
    return until(lambda: feed.model and feed.model.version == version)


def settled(rig, version):
    """A consumer reports a version only once that is on its disk."""
    return rig.until_status(lambda status: {consumer.version for consumer in status.consumers} == {version})


async def refusal(call):
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await call
    return f"{caught.value.code().name}: {caught.value.details()}"


def fill_the_disk(monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)


async def test_a_published_model_reaches_every_consumer_and_each_says_so(rig):
    places = [("dispatcher", "eap-1"), ("encoder", "node-1"), ("orchestrator", "cloud")]
    feeds = [await rig.feed(*place) for place in places]
    assert await rig.publish(blank("kais", CLUSTER, 0.5)) == 2
    status = await rig.until_status(lambda status: [c.version for c in status.consumers] == [2, 2, 2])
    assert [(consumer.role, consumer.host) for consumer in status.consumers] == places
    assert all(feed.model.params["constants"][0] == 0.5 for feed in feeds)
    assert metrics.REGISTRY.get_sample_value("kais_model_version", {"role": "encoder", "host": "node-1"}) == 2
    await feeds[1].stop()
    await rig.until_status(lambda status: len(status.consumers) == 2)


async def test_a_model_over_four_mebibytes_goes_in_and_out(tmp_path):
    async with Rig(tmp_path, "paper", with_nodes(600)) as rig:
        rig.model, large = blank("paper", rig.cluster), blank("paper", rig.cluster, 0.5)
        assert len(model_to_bytes(large)) > 4 * 2**20
        await rig.start_trainer()
        feed = await rig.feed()
        await runs(feed, await rig.publish(large))
        np.testing.assert_equal(feed.model.params, large.params)


async def test_rollbacks_walk_back_through_what_served_and_any_version_can_return(rig):
    feed = await rig.feed()
    for value in (0.1, 0.2):
        await rig.publish(blank("kais", CLUSTER, value))
    for version in (2, 1):
        assert (await rig.stub.RollbackModel(pb.RollbackModelRequest())).version == version
        await runs(feed, version)
    assert "no usable version served before version 1" in await refusal(
        rig.stub.RollbackModel(pb.RollbackModelRequest())
    )
    await rig.stub.PromoteModel(pb.PromoteModelRequest(version=3))
    await runs(feed, 3)
    assert await rig.states() == {1: "replaced", 2: "rolled back", 3: "serving"}
    assert "no version 9" in await refusal(rig.stub.PromoteModel(pb.PromoteModelRequest(version=9)))


async def test_a_truncated_nan_or_misshapen_model_is_refused_and_the_last_good_one_serves(rig):
    feed, good = await rig.feed(), blank("kais", CLUSTER)
    for model, cause in [
        (model_to_bytes(good)[:-9], "truncated"),
        (blank("kais", CLUSTER, np.nan), "NaN"),
        (Model("kais", good.params | {"constants": np.zeros(1)}), "'constants' has the shape (1,)"),
        (blank("paper", CLUSTER), "for the policy paper"),
    ]:
        answer = await refusal(rig.publish(model, source="mine"))
        assert answer.startswith("INVALID_ARGUMENT: mine: ") and cause in answer
    await runs(feed, 1)
    assert await rig.states() == {1: "serving"}


async def test_a_consumer_restarts_on_its_last_good_model_with_the_trainer_gone(rig):
    await rig.feed()
    await settled(rig, await rig.publish(blank("kais", CLUSTER, 0.5)))
    await rig.trainer.stop()
    again = await rig.feed()
    assert (again.model.version, again.model.params["constants"][0], again.problem) == (2, 0.5, "")


async def test_a_consumer_with_no_usable_model_says_that_it_serves_with_the_heuristic(rig):
    await rig.feed()
    await settled(rig, 1)
    (saved,) = (rig.state / "last-good").iterdir()
    saved.write_bytes(saved.read_bytes()[:-5])
    assert ModelFeed(rig.context("eap-1"), "dispatcher").model is rig.model
    rig.model = None
    feed = await rig.feed()
    assert feed.model is None and "with the heuristic" in feed.problem and "truncated" in feed.problem
    await runs(feed, 1)
    assert feed.problem == ""


async def test_a_consumer_whose_cluster_outgrows_its_model_falls_back_until_it_fits_again(tmp_path):
    async with Rig(tmp_path, "paper") as rig:
        rig.model = blank("paper", CLUSTER)
        await rig.start_trainer()
        feed = await rig.feed(context=(context := rig.context("eap-1")))
        await settled(rig, 1)
        context.set_cluster(with_nodes(3))
        status = await rig.until_status(lambda status: any("refused" in c.problem for c in status.consumers))
        assert feed.model is None and not status.consumers[0].HasField("version")
        assert "with the heuristic" in feed.problem and "3 nodes" in feed.problem
        context.set_cluster(CLUSTER)
        await settled(rig, 1)
        assert feed.problem == ""


async def test_a_restarted_trainer_serves_on_unless_it_is_given_another_model(rig):
    feed = await rig.feed()
    await rig.publish(blank("kais", CLUSTER, 0.5))
    await rig.trainer.stop()
    await rig.start_trainer()
    assert await rig.states() == {1: "replaced", 2: "serving"}
    await rig.trainer.stop()
    rig.model = blank("kais", CLUSTER, 0.25)
    await rig.start_trainer()
    await runs(feed, 3)
    assert feed.model.params["constants"][0] == 0.25


async def test_a_trainer_whose_serving_file_is_damaged_serves_the_one_before(rig):
    await rig.publish(blank("kais", CLUSTER, 0.5))
    await rig.trainer.stop()
    (rig.state / "models/kais/2.safetensors").write_bytes(b"")
    await rig.start_trainer()
    status = await rig.status()
    assert (status.serving, status.versions[0].reason) == (1, "version 2 cannot be used")


async def test_a_full_disk_refuses_a_model_with_the_cause_and_changes_nothing(rig, monkeypatch):
    before = {path: path.read_bytes() for path in (rig.state / "models/kais").iterdir()}
    fill_the_disk(monkeypatch)
    feed = await rig.feed()
    assert "No space left on device" in await refusal(rig.publish(blank("kais", CLUSTER, 0.5)))
    assert {path: path.read_bytes() for path in (rig.state / "models/kais").iterdir()} == before
    await settled(rig, 1)
    assert "version 1 serves, but will not outlast a restart" in feed.problem
    monkeypatch.undo()
    await runs(feed, await rig.publish(blank("kais", CLUSTER, 0.5)))


async def test_records_outlast_a_restart_and_a_full_disk_keeps_the_earlier_ones(tmp_path, monkeypatch, caplog):
    async with Rig(tmp_path) as rig:
        for full in (False, True):
            await rig.start_trainer(learn_every=600)
            (await rig.sender()).request("echo", 0.1, 1.0, 1000, 10, Outcome.ON_TIME, 0.02)
            await rig.until_status(lambda status, full=full: status.recorded == 1 + full)
            if full:
                fill_the_disk(monkeypatch)
            await rig.trainer.stop()
        assert "records.safetensors: cannot be written: No space left" in caplog.text
        await rig.start_trainer(learn_every=600)
        assert (await rig.status()).recorded == 1


async def test_only_the_operator_and_the_cloud_change_the_model_and_nobody_speaks_for_another(tmp_path):
    issue_all(CLUSTER, tmp_path / "certs")
    async with Rig(tmp_path, certs=tmp_path / "certs") as rig:
        await rig.start_trainer(learn_every=600)
        feed, model = await rig.feed("encoder", "node-1"), blank("kais", CLUSTER, 0.5)
        await runs(feed, await rig.publish(model))
        node, eap = await rig.stub_as("node-1"), await rig.stub_as("eap-1")
        await eap.SendExperience(pb.SendExperienceRequest(host="eap-1"))
        calls = [
            node.SendExperience(pb.SendExperienceRequest(host="node-1")),
            eap.SendExperience(pb.SendExperienceRequest(host="cloud")),
            node.FollowModel(iter([pb.FollowModelRequest(consumer={"host": "node-2"})])).read(),
        ]
        for stub in (node, eap):
            calls.append(stub.PublishModel(pb.PublishModelRequest(model=model_to_bytes(model))))
            calls.append(stub.PromoteModel(pb.PromoteModelRequest(version=1)))
            calls.append(stub.RollbackModel(pb.RollbackModelRequest()))
        for call in calls:
            assert (await refusal(call)).startswith("PERMISSION_DENIED")
        assert await rig.states() == {1: "replaced", 2: "serving"}


async def test_a_policy_without_a_model_says_so(tmp_path):
    async with Rig(tmp_path, "heuristic") as rig:
        await rig.start_trainer(learn_every=600)
        feed = await rig.feed()
        assert (feed.model, feed.problem, (await rig.status()).phase) == (None, "", "off")
        assert "heuristic, uses no model" in await refusal(rig.publish(blank("kais", CLUSTER)))


def test_the_trainers_own_process_loads_neither_jax_nor_numba():
    code = "import sys, kais_trainer.service, kais.networks.kais.inference; print({'jax', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


async def test_requests_that_end_while_it_is_away_or_just_before_a_stop_reach_the_history(tmp_path):
    async with Rig(tmp_path, policy="native") as rig:
        await rig.start_trainer()
        await rig.trainer.stop()
        sender = await rig.sender()
        for _ in range(4500):
            sender.request("echo", 3600.0, 1.0, 10, 0, Outcome.SHED)
        await until(lambda: sender._unanswered)
        await rig.start_trainer()
        await until(lambda: not (sender._unanswered or sender._requests))
        sender.request("echo", 0.0, 1.0, 10, 0, Outcome.ON_TIME)
        await sender.stop()
        entries = [entry async for each in rig.stub.ReadHistory(pb.ReadHistoryRequest()) for entry in each.entries]
    times = gather(entries, "the trainer").columns["time"]
    assert len(times) == 4501 and times[-1] - times[-2] >= 3600


async def test_a_message_that_is_sent_again_is_learned_from_once(tmp_path):
    async with Rig(tmp_path) as rig:
        await rig.start_trainer(learn_every=600.0)
        columns = {"age": [0.5], "deadline": [1], "payload": [1], "answer": [1], "outcome": [0], "run_time": [0.1]}
        requests = pb.FinishedRequests(services=[CLUSTER.services[0].name], service=[0], cut_off=[False], **columns)
        for sender, sequence in (7, 1), (7, 1), (8, 1), (7, 2), (7, 1):
            message = pb.SendExperienceRequest(host="eap-1", requests=requests, sender=sender, sequence=sequence)
            await rig.stub.SendExperience(message)
        assert rig.trainer.records.added == 3
