"""Each of the emulator's unkindnesses, by itself."""

import queue
import threading

import numpy as np
import pytest
from botocore.exceptions import ClientError

from kofn import InputError
from kofn.backends.aws.latencies import bandwidth
from tests.emulator.realism import Conditions, Links, Realism
from tests.emulator.scripting import scripted
from tests.support import eventually

WORKER = "Kofn-worker-2"


def test_latencies_have_the_measured_quantiles_and_follow_the_seed():
    def draws(seed):
        conditions = Conditions(Realism(latencies=True, seed=seed))
        return [conditions.latency("S3_EVENT") for _ in range(5000)]

    assert draws(1) == draws(1) != draws(2)
    assert np.quantile(draws(1), [0.5, 0.99]) == pytest.approx([1.345, 2.216], rel=0.05)


def test_transfers_share_their_own_link_only_and_save_no_idle_time():
    links = Links(clock=iter([0, 0, 0, 4, 100]).__next__)
    booked = [("a", 2), ("a", 3), ("b", 1), ("a", 1), ("a", 1)]
    assert [links.reserve(*booking) for booking in booked] == [2, 5, 1, 2, 1]


def test_the_bandwidth_is_given_in_megabits():
    assert (bandwidth("8"), bandwidth(None)) == (1e6, bandwidth("625"))
    for bad in ("fast", "0", "-1", "nan", "inf"):
        with pytest.raises(InputError, match="KOFN_NETWORK_MBPS"):
            bandwidth(bad)


def test_what_a_sandbox_gets_and_sends_is_booked_on_its_link(emulator, monkeypatch):
    booked = []
    monkeypatch.setattr(emulator.conditions.links, "reserve", lambda *booking: booked.append(booking) or 0)
    emulator.client("s3").put_object(Bucket=emulator.bucket, Key="inputs/linked", Body=b"1 " * 50_000)
    uri = f"s3://{emulator.bucket}/inputs/linked"
    with emulator.unkind(bandwidth=1):
        emulator.client("s3").get_object(Bucket=emulator.bucket, Key="inputs/linked")["Body"].read()
        assert 100_000 not in dict(map(reversed, booked))
        emulator.wait(emulator.start({"matrix": uri, "encode_only": True, "workers": 2}))
    assert 100_000 in dict(map(reversed, booked))


def test_beyond_the_quota_a_call_gets_429_and_an_event_waits(emulator):
    events, go, client = queue.Queue(), threading.Event(), emulator.client("lambda")

    def hold(event):
        events.put(event)
        go.wait(60)

    eventually(lambda: not emulator.conditions._running)
    with emulator.unkind(concurrency=1), scripted(emulator, 2, hold):
        assert client.get_account_settings()["AccountLimit"]["ConcurrentExecutions"] == 1
        client.invoke(FunctionName=WORKER, Payload=b"1", InvocationType="Event")
        assert events.get(timeout=60) == 1
        with pytest.raises(ClientError, match="TooManyRequests"):
            client.invoke(FunctionName=WORKER, Payload=b"2")
        client.invoke(FunctionName=WORKER, Payload=b"3", InvocationType="Event")
        go.set()
        assert events.get(timeout=60) == 3


def test_descriptions_run_out(emulator):
    def code():
        with pytest.raises(ClientError) as refused:
            emulator.client("stepfunctions").describe_execution(executionArn=absent)
        return refused.value.response["Error"]["Code"]

    absent = emulator.machine_arn.replace("stateMachine", "execution") + ":absent"
    with emulator.unkind(describe_rate=(2, 0)):
        assert [code() for _ in range(3)] == ["ExecutionDoesNotExist"] * 2 + ["ThrottlingException"]
