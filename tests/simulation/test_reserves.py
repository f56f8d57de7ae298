"""EC2 workers are woken only when a product needs them, and never waited for in vain."""

import pytest

import kofn
from tests.simulation.cloud import Cloud
from tests.simulation.conftest import Small
from tests.simulation.network import delay, refuse

WAYS = pytest.mark.parametrize("way", [Small.directly, Small.execute])


class Listener(kofn.Progress):
    def __init__(self):
        self.booted = []

    def booting(self, workers):
        self.booted += workers


@pytest.fixture
def cloud():
    """Workers 4 and 5 are on EC2, and asleep."""
    with Cloud(lambda_workers=4, ec2_workers=2) as running:
        yield running


def capacities(cloud):
    return [group.capacity for group in cloud.groups.values()]


def boots_take(cloud, seconds):
    for group in cloud.groups.values():
        group.boot_seconds = seconds


def lose_two_lambdas(cloud):
    return cloud.before("Invoke Kofn-worker-[01]", refuse(403, "AccessDeniedException"))


@WAYS
@pytest.mark.parametrize("scheme", ["min-weight", "hedged"])
def test_a_solver_wakes_nobody(cloud, scheme, way):
    small, sent = Small(cloud, scheme=scheme), cloud.before("SendMessage")
    for _ in range(5):
        assert way(small).report.summary()["reserve"] == [4, 5]
    assert (capacities(cloud), sent.hits) == ([0, 0], [])


@WAYS
def test_a_stall_of_five_seconds_wakes_the_reserves_and_idleness_ends_them(cloud, small, way):
    way(small, slow={0: 3})
    assert capacities(cloud) == [0, 0]
    assert {4, 5} & set(way(small, slow={0: 250}).used)
    assert capacities(cloud) == [1, 1]
    cloud.service.sleep(700)
    assert capacities(cloud) == [0, 0]


@pytest.mark.parametrize("seconds", [2.5, 9])
def test_an_execution_calls_up_its_reserves_on_a_slow_bucket(cloud, small, seconds):
    cloud.before("decoder .*Object", delay(seconds))
    assert small.execute(fail=[0, 1]).used == [2, 3, 4, 5]


def test_a_boot_is_told_of_and_collects_one_order_and_then_the_worker_is_used(cloud, small):
    M, sent = cloud.cluster(listener := Listener()).open("small"), cloud.before("SendMessage")
    lose_two_lambdas(cloud)
    for _ in range(3):
        with pytest.raises(kofn.DeadlineExceeded, match=r"\[4, 5\] had to boot"):
            M.multiply(small.x, timeout=1)
    assert (len(sent.hits), listener.booted[:2]) == (2, [4, 5])
    small.M = M
    for _ in range(3):
        assert small.directly(timeout=60).used == [2, 3, 4, 5]


@WAYS
def test_a_failed_boot_and_a_dead_letter_end_the_wait(cloud, small, way):
    failing, hanging = cloud.groups.values()

    def spoil_both():
        cloud.service.wait_until(lambda: capacities(cloud) == [1, 1] and hanging.queue.messages)
        failing.scale(0)
        while hanging.queue.receive(cloud.service, 0, 0):
            pass

    boots_take(cloud, 3600)
    cloud.before("Invoke Kofn-worker-0", refuse(403, "AccessDeniedException"))
    cloud.service.start(spoil_both)
    with pytest.raises(kofn.TooManyFailures, match=r"worker 4: .* failed to boot.*Kofn-worker-5-dead"):
        way(small)
    assert cloud.world.now < 15


def test_a_worker_that_cannot_be_woken_is_dead_for_that_reason(cloud, small):
    cloud.before("SetDesiredCapacity", refuse(403, "AccessDenied"))
    with pytest.raises(kofn.TooManyFailures, match="scale Kofn-worker-4 to 1"):
        small.directly(fail=[0, 1], timeout=60)


@WAYS
def test_an_instance_that_never_comes_up_is_given_up_before_the_deadline(cloud, small, way):
    boots_take(cloud, 3600)
    lose_two_lambdas(cloud)
    with pytest.raises(kofn.TooManyFailures, match="its instance hangs"):
        way(small, timeout=2000)
    assert 780 < cloud.world.now < 800


@pytest.mark.parametrize("offset", [18_000, -18_000])
def test_an_agent_counts_an_orders_time_in_the_queue_whatever_its_clock_says(cloud, small, offset):
    """Nothing marks the first job as closed, so only its age tells the agents that it has ended."""
    cloud.clock_offset = lambda name: offset
    lose_two_lambdas(cloud)
    replies = cloud.before("PutObject replies/(?!presence)")
    with cloud.before("PutObject .*/closed", refuse(403, "AccessDenied")) as closing:
        with pytest.raises(kofn.DeadlineExceeded):
            small.directly(timeout=2)
        cloud.service.sleep(15)
    assert closing.hits and not replies.hits
    assert not any(group.queue.messages for group in cloud.groups.values())
    assert small.directly(timeout=5).used == [2, 3, 4, 5]
