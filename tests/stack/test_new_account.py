"""Under a new account's limits, one at a time."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import kofn
from tests.emulator import refusal
from tests.emulator.meter import metered
from tests.stack import faults
from tests.stack.driving import failed, put_to_sleep, succeeded, upload
from tests.support import error, eventually, problem


def test_a_direct_product_waits_for_a_place_for_as_long_as_its_timeout(emulator, stack, small, monkeypatch):
    monkeypatch.setattr("kofn.backends.aws.caller.lambda_calls._LONGEST_PAUSE", 0.02)
    A, x, _ = small
    M = stack.open("small")
    with faults.refused(emulator, "worker-0/invocations", 429, "TooManyRequestsException", times=40):
        assert M.multiply(x, slow={1: 600, 2: 600}, timeout=60).used == [0, 3, 4, 5]
    with emulator.unkind(concurrency=2):
        run = M.multiply(x, slow=dict.fromkeys(range(6), 0.3), timeout=60)
    assert (run.dead, error(run.y, A, x) < 1e-9) == ([], True)


def test_an_execution_is_decoded_once(emulator, small):
    A, x, job = small
    folder = "/(results|runs)/once/"
    with (
        emulator.unkind(sandbox_each=True),
        faults.events_regrouped(emulator, 6, copies=3),
        faults.on_request(emulator, f"(GET .*{folder}worker|PUT .*{folder}y-)", lambda request: None) as hits,
    ):
        assert error(succeeded(emulator, emulator.start(job, name="once"))[1], A, x) < 1e-9
    methods = [request.method for request in hits]
    # The decoder that got the token may have read some results before another took over.
    assert (methods.count("PUT"), methods.count("GET") <= 2 * 6) == (1, True)


def test_the_lease_of_a_decoder_that_dies_expires(emulator, small):
    A, x, job = small
    with faults.killed(emulator, "decoder", "PUT .*/runs/heir/y-") as hits:
        assert error(succeeded(emulator, emulator.start(job, name="heir"))[1], A, x) < 1e-9
    assert hits


def test_a_decoder_that_keeps_dying_ends_the_run_before_its_deadline(emulator, small):
    def die_and_expire(request):
        emulator.functions[emulator.function("decoder").name].kill()
        lease = {"Bucket": emulator.bucket, "Key": "runs/doomed/claim"}
        holder, _, deaths = emulator.client("s3").get_object(**lease)["Body"].read().split()
        emulator.client("s3").put_object(**lease, Body=b" ".join([holder, b"1", deaths]))
        return refusal(request, 500, "InternalError", "the caller is dead")

    with faults.on_request(emulator, "PUT .*/runs/doomed/y-", die_and_expire):
        name, cause = failed(emulator, emulator.start(small[2], name="doomed"))
    assert name == "RunError" and "raise decoderMb" in cause


@pytest.mark.parametrize("polls", [8, None], ids=["for a while", "for ever"])
def test_throttled_polls_do_not_end_a_run(emulator, stack, small, polls):
    A, x, _ = small
    with faults.refused(emulator, "DescribeExecution", 400, "ThrottlingException", times=polls) as hits:
        assert error(stack.multiply("@small", x).y, A, x) < 1e-9
    assert hits


def test_a_long_x_is_uploaded_once(emulator, stack):
    A, x = sp.eye_array(30_000, 20, format="csc"), np.arange(30_000.0)
    M, sent = stack.encode(A, 10, 2), []
    with emulator.intercept(
        lambda request: sent.append(len(request.body) * (request.access_key == "emulator"))
    ):
        assert error(M.T @ x, A, x) < 1e-9
    assert x.nbytes < sum(sent) < 1.2 * x.nbytes


def test_an_input_under_a_customers_key_gets_the_right_advice(emulator):
    key = "arn:aws:kms:us-east-1:123456789012:key/0a1b-2c3d"
    denial = f"User: encoder is not authorized to perform: kms:Decrypt on resource: {key} because no policy"
    job = upload(emulator, *problem())
    with faults.on_request(emulator, "GET .*/A.npz", lambda it: refusal(it, 403, "AccessDenied", denial)):
        name, cause = failed(emulator, emulator.start(job))
    assert (name, cause.endswith(f"-c inputKeys={key}"), "inputBuckets" in cause) == (
        "InputError",
        True,
        False,
    )


def test_the_plan_predicts_the_requests(emulator, monkeypatch):
    """benchmarks/cloud.py does this with the latencies, and for the hedged scheme too."""
    monkeypatch.setattr("kofn.pipeline.schedule.reserves._STALL_BEFORE_A_BOOT", 600)
    A, x = problem()
    put_to_sleep(emulator)
    with kofn.aws() as cluster:
        M, planned = cluster.encode(A, name="planned"), cluster.plan(A).summary()
        paths = {"direct_product": lambda: M.T @ x, "execution_product": lambda: cluster.multiply(M, x)}
        for path, product in paths.items():
            expected = sum(planned["requests"][path].values())
            # A busy machine adds counts of the results, so one of a few runs has to agree.
            for attempt in itertools.count():
                with metered(emulator) as counted:
                    product()
                    eventually(lambda: not emulator.conditions._running)
                if counted.total() == pytest.approx(expected, rel=0.16):
                    break
                assert attempt < 4, (counted, planned["requests"][path])
        cluster.remove("planned")
    assert 1 < planned["execution_seconds"] < 10 and "EC2" in planned["left_out"][0]
