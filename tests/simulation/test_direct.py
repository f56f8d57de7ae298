"""The caller of a stack's workers: its retries, and its patience for a silent Lambda."""

import pytest

import kofn
from kofn.backends.aws.bucket import Bucket
from tests.simulation.cloud import BUCKET
from tests.simulation.network import delay, drop, refuse
from tests.support import error

TWO_ASLEEP = {1: 600, 2: 600}
throttle = refuse(429, "TooManyRequestsException")


def times_of(cloud, pattern):
    """Give a list that gains the time of each matching request."""
    times = []
    cloud.before(pattern, lambda request: times.append(cloud.world.now))
    return times


def test_calls_wait_out_a_throttle_and_report_a_refusal(cloud, small):
    with cloud.before("Invoke Kofn-worker-[012]", throttle, times=6) as throttled:
        assert small.directly().dead == []
    assert throttled.hits
    cloud.before("Invoke Kofn-worker-[01]", refuse(403, "AccessDeniedException"))
    with pytest.raises(kofn.TooManyFailures, match=r"cannot invoke Kofn-worker-0.*worker 2: .*ExitError"):
        small.directly(fail=[2])


@pytest.mark.parametrize(
    ("status", "code"),
    [
        (500, "ServiceException"),
        (502, "502"),
        (502, "EC2ThrottledException"),
        (502, "ResourceNotReadyException"),
        (503, "ServiceUnavailableException"),
        (409, "ResourceConflictException"),
    ],
)
def test_a_passing_fault_of_lambda_loses_no_worker(cloud, small, status, code):
    faults = cloud.before("Invoke Kofn-worker-0", refuse(status, code), times=3)
    assert (small.directly(slow=TWO_ASLEEP, timeout=60).used, len(faults.hits)) == ([0, 3, 4, 5], 3)


@pytest.mark.filterwarnings("ignore:waiting for AWS")
@pytest.mark.parametrize(
    ("status", "code", "seconds"), [(502, "KMSDisabledException", 0), (500, "ServiceException", 300)]
)
def test_a_fault_of_lambda_that_lasts_is_the_workers_cause_of_death(cloud, small, status, code, seconds):
    began = cloud.world.now
    cloud.before("Invoke Kofn-worker-[012]", refuse(status, code))
    with pytest.raises(kofn.TooManyFailures, match=code):
        small.directly()
    assert seconds <= cloud.world.now - began < seconds + 5


def test_a_throttled_call_backs_off_to_a_second_and_goes_on_for_as_long_as_its_job(cloud, small):
    calls = times_of(cloud, "Invoke Kofn-worker-0")
    cloud.before("Invoke Kofn-worker-0", throttle, times=40)
    assert small.directly(slow=TWO_ASLEEP, timeout=60).used == [0, 3, 4, 5]
    pauses = [calls[i + 1] - calls[i] for i in range(40)]
    assert pauses[0] < 0.03 and all(0.5 <= pause < 1.01 for pause in pauses[6:])


def test_a_throttled_call_stops_with_its_job(cloud, small):
    throttled = cloud.before("Invoke Kofn-worker-0", throttle)
    small.directly()
    cloud.service.sleep(0.1)
    calls = len(throttled.hits)
    cloud.service.sleep(60)
    assert len(throttled.hits) == calls > 0


def test_workers_take_turns_where_the_account_runs_two_at_once(cloud, small):
    cloud.concurrency = 2
    began = cloud.world.now
    assert small.directly(slow=dict.fromkeys(range(6), 0.3), timeout=60).dead == []
    assert cloud.world.now - began > 0.6


def test_a_queue_leaves_behind_an_invocation_that_outlasts_its_job(cloud, small, caplog):
    calls = times_of(cloud, "Invoke Kofn-worker-0")
    cloud.before("Invoke Kofn-worker-0", delay(900), times=1)
    assert 0 in small.directly().late
    assert small.directly(slow=TWO_ASLEEP, timeout=60).used == [0, 3, 4, 5]
    assert 3 < calls[1] - calls[0] < 4
    assert "worker 0 is silent after its job" in caplog.text


def test_a_silent_invocation_that_its_job_needs_is_made_again_with_twice_the_patience(cloud, small, caplog):
    calls = times_of(cloud, "Invoke Kofn-worker-0")
    cloud.before("Invoke Kofn-worker-0", delay(900), times=3)
    assert small.directly(slow=TWO_ASLEEP, timeout=120).used == [0, 3, 4, 5]
    assert [int(calls[i + 1] - calls[i]) for i in range(3)] == [8, 16, 32]
    assert "worker 0 is silent long after others" in caplog.text


def test_nobody_is_called_again_while_all_are_silent(cloud, small):
    calls = cloud.before("Invoke", delay(100))
    small.directly()
    assert len(calls.hits) == 6


def test_the_first_invocation_still_counts_after_a_second_was_made(cloud, small):
    cloud.before("Invoke Kofn-worker-0", delay(12), times=1)
    second = cloud.before("Invoke Kofn-worker-0", delay(900), times=1)
    assert small.directly(slow=TWO_ASLEEP, timeout=15).used == [0, 3, 4, 5]
    assert second.hits


def test_a_dropped_call_is_made_again_and_loses_no_worker(cloud, small):
    dropped = cloud.after("Invoke Kofn-worker-0", drop, times=3)
    assert small.directly(slow=TWO_ASLEEP).used == [0, 3, 4, 5]
    assert len(dropped.hits) == 3


class Listener(kofn.Progress):
    """Notes the workers that are lost."""

    def __init__(self):
        self.lost = []

    def answered(self, worker, state):
        self.lost += [worker] * (state != "answered")


def cut_off(cloud, seconds):
    """Drop all the callers' requests for so long."""
    until = cloud.world.now + seconds
    return cloud.before("^caller", lambda request: cloud.world.now < until and drop(request))


@pytest.mark.parametrize("scheme", ["min-weight", "hedged"])
@pytest.mark.parametrize("way", ["direct", "execution"])
def test_work_outlives_four_minutes_without_network_and_says_so_once(cloud, small, way, scheme):
    stack = cloud.cluster(listener := Listener())
    M = stack.encode(small.A, 2, 0, name="pair", scheme=scheme)
    cut_off(cloud, 240)
    with pytest.warns(kofn.KofnWarning, match="waiting for AWS, for up to 300 s: ") as said:
        run = M.multiply(small.x) if way == "direct" else stack.multiply(M, small.x)
    assert error(run.y, small.A, small.x) < 1e-9
    assert (len(said), listener.lost, cloud.world.now > 240) == (1, [], True)


def test_the_end_of_the_patience_blames_the_network_and_not_the_workers(cloud, small):
    stack = cloud.cluster(listener := Listener(), patience=2)
    M = stack.open("small")
    M.T @ small.x
    with cut_off(cloud, 900):
        with pytest.raises(kofn.AwsError, match=r"cannot invoke.*check the network.*KOFN_RETRY_SECONDS"):
            M.T @ small.x
        with pytest.raises(kofn.StoreError, match=r"cannot write.*check the network"):
            stack.encode(small.A, 2, 0)
    assert error(M.T @ small.x, small.A, small.x) < 1e-9
    assert not listener.lost


def test_a_timeout_within_an_outage_names_it(cloud, small):
    small.directly()
    small.M.timeout = 1
    with cut_off(cloud, 900), pytest.raises(kofn.DeadlineExceeded, match=r"AWS has not answered .* network"):
        small.M.T @ small.x


def test_an_endpoint_that_never_answered_is_not_waited_for(cloud):
    cut_off(cloud, 30)
    with pytest.raises(kofn.AwsError, match=r"simulated://aws.*check the network and the endpoint"):
        cloud.cluster()
    assert cloud.world.now < 6


@pytest.mark.filterwarnings("ignore:waiting for AWS")
def test_a_busy_service_is_asked_more_than_a_few_times(cloud):
    bucket = Bucket(cloud.clients("caller", patience=300), BUCKET)
    bucket.put("key", [b"content"])
    refusals = cloud.before("GetObject", refuse(503, "SlowDown"), times=20)
    assert (bucket.get("key"), len(refusals.hits)) == (b"content", 20)


@pytest.mark.parametrize(
    ("status", "code"),
    [(403, "AccessDenied"), (400, "ExpiredToken"), (404, "NoSuchBucket"), (501, "NotImplemented")],
)
def test_a_refusal_that_will_not_pass_is_not_retried(cloud, status, code):
    refusals = cloud.before("GetObject", refuse(status, code))
    with pytest.raises(kofn.AwsError, match=code):
        Bucket(cloud.clients("caller"), BUCKET).get("key")
    assert len(refusals.hits) == 1
