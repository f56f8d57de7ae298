"""The decoder's lease, by itself and within executions."""

import pytest

import kofn
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.deployment import DEFAULTS
from kofn.backends.aws.service.lease import Lease
from tests.simulation.cloud import BUCKET
from tests.simulation.network import delay, drop, kill, refuse, stall

HOURS = 5 * 3600


def lease(cloud, name="decoder"):
    """Give the lease of one job, as a new machine sees it."""
    clients = cloud.clients(name)
    return Lease(clients, Bucket(clients, BUCKET), "job")


def taken(cloud, name="decoder"):
    own = lease(cloud, name)
    assert own.take()
    return own


def hold(cloud, seconds, name="holder"):
    """Have a new machine take the lease, work for so long and give it up. Give the machine."""
    own = taken(cloud, name)

    def work():
        with own.renewed():
            own._clock.sleep(seconds)
        own.give_up()

    own._clock.start(work)
    return own._clock


def test_a_lease_lasts_twice_as_long_after_each_expiry_up_to_48_seconds(cloud):
    for seconds in (6, 12, 24, 48, 48):
        assert lease(cloud).take()
        cloud.service.sleep(seconds - 1)
        assert not lease(cloud).take()
        cloud.service.sleep(2)


def test_a_lease_that_is_given_up_is_free_at_once_and_keeps_its_length(cloud):
    assert lease(cloud).take()
    cloud.service.sleep(7)
    taken(cloud).give_up()
    assert lease(cloud).take()
    cloud.service.sleep(11)
    assert not lease(cloud).take()
    cloud.service.sleep(2)
    assert lease(cloud).take()


def test_three_deaths_in_a_row_use_up_the_allowance_and_a_sound_turn_restores_it(cloud):
    verdicts = []
    for _ in range(4):
        cloud.service.sleep(60)
        latest = taken(cloud)
        verdicts.append(latest.holders_keep_dying(lifetime=5))
    assert verdicts == [False, False, False, True]
    latest.give_up()
    assert not taken(cloud).holders_keep_dying(lifetime=5)


@pytest.mark.parametrize("offset", [0, HOURS, -HOURS])
def test_a_holder_keeps_the_lease_until_it_dies_whatever_its_clock_says(cloud, offset):
    cloud.clock_offset = lambda name: offset if name == "holder" else -offset
    holder = hold(cloud, 1000)
    for _ in range(20):
        cloud.service.sleep(5)
        assert not lease(cloud).take()
    holder.kill()
    cloud.service.sleep(7)
    assert lease(cloud).take()


def test_of_two_who_find_the_lease_free_the_first_to_write_has_it(cloud):
    others = []
    cloud.before("slower PutObject", lambda request: others.append(lease(cloud).take()), times=1)
    assert (lease(cloud, "slower").take(), others) == (False, [True])


def test_a_taker_whose_response_is_lost_finds_that_it_has_the_lease(cloud):
    lost = cloud.after("PutObject", drop, times=1)
    assert lease(cloud).take() and lost.hits
    assert not lease(cloud).take()


def test_a_holder_that_wakes_from_a_stall_neither_renews_nor_frees_its_successors_lease(cloud):
    hold(cloud, 12).stall(10)
    cloud.service.sleep(8)
    assert lease(cloud).take()
    writes = cloud.before("holder PutObject .*/claim$")
    cloud.service.sleep(8)
    assert not writes.hits and not lease(cloud).take()


def test_holders_that_only_stalled_do_not_count_as_dead(cloud):
    for seconds in (6, 12, 24):
        hold(cloud, 1000).stall(seconds + 3)
        cloud.service.sleep(seconds + 2)
    assert not taken(cloud).holders_keep_dying(lifetime=5)


def test_renewals_go_on_after_an_outage(cloud):
    hold(cloud, 1000)
    with cloud.before("holder", refuse(403, "AccessDenied")) as outage:
        cloud.service.sleep(3)
    cloud.service.sleep(30)
    assert outage.hits and not lease(cloud).take()


def test_a_holder_that_fails_frees_the_lease(cloud):
    own = taken(cloud)
    with pytest.raises(kofn.StoreError), own.renewed():
        raise kofn.StoreError("it failed")
    assert lease(cloud).take()


def test_the_lease_of_a_decoder_that_dies_expires(cloud, small):
    death = cloud.before("decoder PutObject .*/y-", kill, times=1)
    small.execute()
    assert death.hits


def test_a_decoder_that_keeps_dying_ends_the_run_before_its_deadline(cloud, small):
    deaths = cloud.before("decoder PutObject .*/y-", kill)
    with pytest.raises(kofn.RunError, match=r"keeps dying.*raise decoderMb") as raised:
        small.execute(timeout=900)
    assert raised.type is kofn.RunError and len(deaths.hits) >= 3
    assert cloud.world.now < DEFAULTS.decoder_seconds + 100


def test_three_decoders_that_are_frozen_at_once_do_not_fail_the_run(cloud, small):
    frozen = cloud.before("decoder PutObject .*/y-", stall(200), times=3)
    small.execute(timeout=900)
    assert len(frozen.hits) == 3


def test_a_decoder_that_stalls_past_its_lease_leaves_one_result(cloud, small):
    cloud.before("decoder PutObject .*/outcome", stall(30), times=1)
    products, outcomes = cloud.after("PutObject .*/y-"), cloud.after("PutObject .*/outcome")
    run = small.execute()
    cloud.service.sleep(30)
    assert (len(products.hits), len(outcomes.hits)) == (2, 1)
    assert [f"s3://{BUCKET}/{key}" for key in cloud.keys(f"runs/{run.id}/y-")] == [run.report.result]


@pytest.mark.parametrize("seconds", [2, 5, 9])
def test_a_healthy_execution_on_a_slow_bucket_succeeds(cloud, small, seconds):
    cloud.before("decoder .*Object", delay(seconds))
    small.execute()
    assert cloud.world.now < 40 * seconds


@pytest.mark.parametrize("keeps_sandboxes", [True, False])
@pytest.mark.parametrize("seconds", [2.5, 9])
def test_a_further_round_goes_out_on_a_slow_bucket(cloud, hedged, seconds, keeps_sandboxes):
    cloud.decoder.keeps_sandboxes = keeps_sandboxes
    cloud.before("decoder .*Object", delay(seconds))
    assert hedged.execute(fail=[1]).dead == [1]
    assert cloud.world.now < 80 * seconds


@pytest.mark.filterwarnings("ignore:waiting for AWS")
def test_neither_a_quick_bucket_nor_an_outage_lengthens_the_wait(cloud, small):
    callbacks = cloud.before("SendTaskSuccess")
    cloud.before("decoder .*Object", lambda it: 10 < cloud.world.now < 130 and refuse(503, "SlowDown")(it))
    small.execute(slow=dict.fromkeys(range(6), 20))
    assert len(callbacks.hits) == 1 and 130 < cloud.world.now < 145


def test_an_execution_whose_renewals_all_come_too_late_succeeds(cloud, small):
    """Each holder is taken over while it stores y, and learns of that only a little later."""
    cloud.before("decoder PutObject .*/y-", delay(100))

    def slow_renewal(request):
        if cloud.objects.get(request.target, b"").split()[:1] == request.body.split()[:1]:
            request.machine.sleep(30)

    cloud.before("decoder PutObject .*/claim$", slow_renewal)
    signs = cloud.after("PutObject .*/claim-alive/")
    small.execute()
    assert len({request.target for request in signs.hits}) >= 3
