"""How an execution counts its results, whatever becomes of events, orders and decoders."""

import pytest

import kofn
from tests.simulation.cloud import s3_event
from tests.simulation.network import delay, drop, kill, refuse
from tests.support import problem, same_bits

NEVER = 250
ASLEEP = dict.fromkeys(range(6), NEVER)
EVENTS = {"lost": [], "tripled": [0.1, 0.1, 0.1], "late": [20]}


def test_a_liar_is_reported(small):
    run = small.execute(corrupt=[1], slow={0: 1, 2: NEVER})
    assert (run.wrong, run.late) == ([1], [2])


def test_too_many_failures_end_the_run_while_others_sleep(cloud, small):
    cloud.workers["Kofn-worker-2"].seconds = 2
    causes = "worker 0: .*ExitError.*worker 1: .*check.*worker 2: .*timed out"
    with pytest.raises(kofn.TooManyFailures, match=causes):
        small.execute(fail=[0], corrupt=[1], slow=dict.fromkeys(range(2, 6), NEVER))
    assert cloud.world.now < 10


@pytest.mark.parametrize("events", EVENTS)
def test_events_that_are_lost_repeated_or_late(cloud, small, events):
    cloud.event_delays = lambda: EVENTS[events]
    assert small.execute(slow={0: 0.5, 1: NEVER, 2: NEVER}).used == [0, 3, 4, 5]


def regroup_events(cloud, size, copies=1):
    """Hold S3's events back, and deliver them ``size`` to a message in reverse order."""
    held = []

    def landed(key):
        held.insert(0, key)
        if len(held) == size:
            for _ in range(copies):
                cloud.decoder.start(s3_event(held))
            held.clear()

    cloud.result_landed = landed


def test_events_that_are_reordered_and_batched(cloud, small):
    regroup_events(cloud, 2)
    assert small.execute(slow={0: 0.5, 1: NEVER, 2: NEVER}).used == [0, 3, 4, 5]
    assert cloud.world.now < 3  # No recount was needed.


def test_an_execution_is_decoded_once_and_reads_each_result_once(cloud, small):
    cloud.decoder.keeps_sandboxes = False
    regroup_events(cloud, 6, copies=3)
    reads, products = cloud.before("GetObject results/"), cloud.before("PutObject .*/y-")
    small.execute(slow=dict.fromkeys(range(6), 1))
    assert (len(products.hits), len(reads.hits)) == (1, 6)


def test_a_result_that_lands_during_a_count_is_not_left_for_the_recount(cloud, small):
    """The last result's own decoder finds the lease taken and leaves, so the holder must look again."""
    cloud.after("decoder GetObject results/.*/worker-4", delay(1), times=1)
    assert small.execute(slow={0: NEVER, 1: NEVER, 4: 0.3, 5: 0.6}).used == [2, 3, 4, 5]
    assert cloud.world.now < 3


def test_results_that_land_before_the_token(cloud, small):
    def until_the_outcome(request):
        request.machine.wait_until(lambda: request.target.replace("token", "outcome") in cloud.objects)
        request.machine.sleep(0.5)

    held = cloud.before("PutObject .*/token", until_the_outcome, times=1)
    small.execute()
    assert held.hits and cloud.world.now < 3


def test_a_decoder_dies_between_the_outcome_and_the_callback(cloud, small):
    cloud.event_delays = list
    death, products = cloud.before("SendTaskSuccess", kill, times=1), cloud.before("PutObject .*/y-")
    small.execute()
    assert (len(death.hits), len(products.hits)) == (1, 1)


def test_an_outcome_whose_response_is_lost_keeps_its_product(cloud, small):
    lost = cloud.after("decoder PutObject .*/outcome", drop, times=1)
    run = small.execute()
    assert lost.hits and len(cloud.keys(f"runs/{run.id}/y-")) == 1


@pytest.mark.parametrize(
    ("status", "code"), [(429, "TooManyRequestsException"), (403, "AccessDeniedException")]
)
def test_an_order_that_is_throttled_or_refused_makes_a_straggler(cloud, small, status, code):
    cloud.before("Invoke Kofn-worker-[01]", refuse(status, code))
    assert small.execute().used == [2, 3, 4, 5]
    with pytest.raises(kofn.TooManyFailures, match="worker 0: its order could not be sent"):
        small.execute(fail=[2])


@pytest.mark.parametrize(
    ("requests", "status", "code", "skip"),
    [
        ("PutObject (results|runs|tasks)/", 503, "SlowDown", 5),
        ("GetObject (results|runs|tasks)/", 503, "SlowDown", 5),
        ("PutObject .*/outcome", 409, "ConditionalRequestConflict", 0),
    ],
)
def test_s3_stumbles(cloud, small, requests, status, code, skip):
    refusals = cloud.before(requests, refuse(status, code), times=2, skip=skip)
    small.execute()
    assert len(refusals.hits) == 2


@pytest.mark.parametrize("offset", [0, 18_000, -18_000])
def test_the_deadline_names_the_silent_workers_on_time_whatever_the_clocks_say(cloud, offset, request):
    cloud.clock_offset = lambda name: {"decoder": offset, "encoder": -offset}.get(name, 0)
    with pytest.raises(kofn.DeadlineExceeded, match=r"\[0, 1, 2, 3, 4, 5\] did not answer"):
        request.getfixturevalue("small").execute(slow=ASLEEP, timeout=20)
    assert 19 < cloud.world.now < 25


def test_a_cancelled_run_calls_off_its_workers_and_does_not_hold_up_the_next(cloud, small):
    def cancel(request):
        assert cloud.cluster().cancel(request.target.split("/")[1])

    cloud.after("PutObject .*/token", cancel, times=1)
    with pytest.raises(kofn.Cancelled):
        small.execute(slow=ASLEEP)
    cloud.service.sleep(1)
    assert not any(worker.running for worker in cloud.workers.values()) and not cloud.keys("results/")
    small.execute()


@pytest.mark.parametrize("polls", [8, float("inf")], ids=["for a while", "for ever"])
def test_throttled_polls_do_not_end_a_run(cloud, small, polls):
    throttle = cloud.before("DescribeExecution", refuse(400, "ThrottlingException"), times=polls)
    small.execute()
    assert throttle.hits


def test_a_start_whose_response_is_lost_runs_once(cloud, small):
    lost, products = cloud.after("StartExecution", drop, times=1), cloud.before("PutObject .*/y-")
    small.execute()
    assert (len(lost.hits), len(products.hits)) == (1, 1)


def test_a_batch_for_a_matrix_of_one_row_is_not_taken_for_a_row_vector(cloud):
    run = cloud.cluster().multiply([[1, 2]], [[1, 10, 100]], workers=2, scheme="hedged")
    assert run.y.tolist() == [[1, 10, 100], [2, 20, 200]]


def test_a_hedged_execution_sends_further_orders_and_remembers_who_was_late(cloud, hedged):
    for in_first_round in (False, True):
        run = hedged.execute(slow={1: NEVER})
        assert same_bits(run.y, hedged.A.T @ hedged.x)
        assert 1 in run.late and run.covered[1]
        assert not cloud.keys(f"results/{run.id}/worker-1")
        rounds = {cover.round for cover in hedged.stack.status(run.id).covers if 1 in cover.owners}
        assert (0 in rounds) == in_first_round


@pytest.mark.parametrize("events", EVENTS)
def test_a_hedged_execution_survives_a_liar_and_a_death(cloud, hedged, events):
    cloud.event_delays = lambda: EVENTS[events]
    run = hedged.execute(corrupt=[0], fail=[3])
    assert same_bits(run.y, hedged.A.T @ hedged.x) and not {0, 3} & set(run.used)


@pytest.mark.parametrize("seconds", [0.5, 1, 2])
def test_further_orders_get_out_where_a_count_outlasts_its_token(cloud, hedged, seconds):
    cloud.before("decoder .*Object", delay(seconds))
    assert hedged.execute(fail=[1], timeout=300).covered[1]


def test_an_order_for_copies_that_cannot_be_sent_goes_to_another_holder(cloud, hedged):
    refusal = cloud.before("Invoke", refuse(403, "AccessDeniedException"), skip=5, times=1)
    assert same_bits(hedged.execute(fail=[1]).y, hedged.A.T @ hedged.x)
    assert refusal.hits[0].body.copies


def test_a_hedged_execution_finishes_while_one_worker_is_left_and_fails_at_once_with_none(cloud, hedged):
    run = hedged.execute(workers=3, stragglers=1, fail=[0, 1])
    assert same_bits(run.y, hedged.A.T @ hedged.x) and run.used == [2]
    with pytest.raises(kofn.TooManyFailures):
        hedged.execute(workers=1, fail=[0])
    assert cloud.world.now < 10


def test_a_silent_worker_falls_due_although_each_new_decoder_meets_results_from_skewed_clocks(cloud):
    A, x = problem()
    stack = cloud.cluster()
    stack.encode(A, 4, 2, scheme="hedged", name="A")
    cloud.clock_offset = lambda name: 3600 * name.startswith("Kofn-worker")
    cloud.decoder.keeps_sandboxes, cloud.event_delays = False, list
    cloud.order_delays = lambda order: [4.0] * (order.worker > 0)
    assert same_bits(stack.multiply("@A", x, timeout=100).y, A.T @ x)
