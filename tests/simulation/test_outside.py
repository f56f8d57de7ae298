"""An outside worker is used while it is on, and is one more straggler while it is off."""

import logging
from types import SimpleNamespace

import msgspec
import pytest

import kofn
from kofn.backends.aws.fleet import Fleet
from kofn.backends.aws.login import assumed
from kofn.pipeline.model.messages import PROTOCOL, Order, Result
from kofn.storage import keys, records
from tests.simulation.cloud import Cloud
from tests.simulation.conftest import Small
from tests.simulation.network import Request, drop
from tests.support import invoke

WAYS = pytest.mark.parametrize("way", [Small.directly, Small.execute])
HOUR = 3600


@pytest.fixture
def cloud():
    """Worker 5 is outside, and off."""
    settings = {"lambda_workers": 5, "outside_workers": 1, "outside_mb": 2048, "parties": (0, 1) * 3}
    with Cloud(limit=6 * HOUR, **settings) as running:
        yield running


@pytest.fixture
def machine(cloud):
    return cloud.outside["Kofn-worker-5"]


@pytest.fixture
def said(caplog):
    """Give what the agent has logged so far."""
    caplog.set_level(logging.INFO, "kofn")
    return lambda: [record.getMessage() for record in caplog.records if record.name.endswith(".agent")]


def is_up(cloud):
    backend = cloud.cluster()._backend
    return 5 in Fleet(backend._clients, backend.store, cloud.deployment).up()


@WAYS
@pytest.mark.parametrize(
    "settings", [{}, {"scheme": "hedged"}, {"privacy": 1}, {"hide": "x"}], ids=lambda given: str(*given)
)
def test_products_go_on_without_it_and_use_it_once_it_is_on(cloud, machine, said, settings, way):
    small, scaling = Small(cloud, **settings), cloud.before("DesiredCapacity|AutoScaling|-dead")
    began, run = cloud.world.now, way(small, slow={0: 5})
    assert 5 in run.late and run.report.workers[5].kind == "outside" and not run.report.reserves()
    assert cloud.world.now - began < 20
    machine.turn_on()
    cloud.service.sleep(10)
    assert said()[0] == "ready for orders" and set(said()[1:]) == {"skipped: the job has ended"}
    assert 5 in way(small, fail=[1, 3]).used
    assert (scaling.hits, machine.queue.dead_letters.messages) == ([], [])


def test_a_solver_leaves_it_one_order_a_minute_and_warming_does_not_wait_for_it(cloud, hedged_on_all):
    began, sent = cloud.world.now, cloud.before("SendMessage")
    with pytest.warns(kofn.KofnWarning, match=r"workers \[5\] have not loaded"):
        hedged_on_all.M.warm()
    for _ in range(10):
        hedged_on_all.directly()
    assert len(sent.hits) == 1 and cloud.world.now - began < 5


@pytest.fixture
def hedged_on_all(cloud):
    return Small(cloud, scheme="hedged")


@WAYS
def test_a_product_that_needs_it_waits_until_the_deadline_and_tells_of_no_boot(cloud, small, way):
    with pytest.raises(kofn.DeadlineExceeded, match=r"\[5\] did not answer\. .* `kofn work`.* the timeout"):
        way(small, fail=[0, 1], timeout=30)


@pytest.mark.filterwarnings("ignore:waiting for AWS")
def test_it_outlasts_an_outage_and_idleness_and_tells_of_the_outage_once(cloud, machine, small, said):
    machine.turn_on()
    cloud.service.sleep(1)
    with cloud.before("Kofn-worker-5 agent", drop):
        cloud.service.sleep(600)
        assert not is_up(cloud)
    cloud.service.sleep(HOUR)
    assert is_up(cloud) and 5 in small.directly(fail=[0, 1]).used
    assert [line.partition(" (")[0] for line in said()] == [
        "ready for orders",
        "AWS cannot be reached",
        "ready for orders again",
        "working",
    ]


def test_ctrl_c_hands_back_the_order_and_removes_the_sign_of_presence(cloud, machine, small):
    def press_ctrl_c(request):
        raise KeyboardInterrupt

    machine.turn_on()
    with cloud.before("Kofn-worker-5 agent GetObject .*closed", press_ctrl_c, times=1):
        small.directly(slow={0: 1, 1: 1})
    (order,) = machine.queue.messages
    assert (order.receipts, order.visible_at < cloud.service.time(), is_up(cloud)) == (1, True, False)


def test_after_an_upgrade_of_the_stack_it_fails_its_orders_and_says_why(cloud, machine, said):
    machine.turn_on()
    machine.queue.send(msgspec.json.encode(Order("new", 5, 60, PROTOCOL + 1)).decode())
    cloud.service.sleep(1)
    result = records.unpack(cloud.objects[keys.owned(keys.results("new"), 5)], Result, "it")
    assert "install the stack's version" in result.failure and "upgrade kofn here" in said()[-1]


@pytest.mark.filterwarnings("ignore:waiting for AWS")
@pytest.mark.parametrize("offset", [-240, 240])
def test_credentials_are_renewed_before_they_expire_and_again_after_an_outage(cloud, offset):
    own, issued = cloud.world.machine("lab", offset), []

    def issue():
        issued.append(cloud.world.now)
        return {"Credentials": dict.fromkeys(("AccessKeyId", "SecretAccessKey", "SessionToken"), len(issued))}

    def assume_role(RoleArn, RoleSessionName, DurationSeconds):
        assert DurationSeconds == HOUR
        return cloud.call(Request(own, "AssumeRole", RoleArn), issue)

    credentials = assumed(SimpleNamespace(clock=own, sts=SimpleNamespace(assume_role=assume_role)), "role")

    def age():
        return cloud.world.now - issued[credentials.get_frozen_credentials().token - 1]

    for _ in range(120):
        assert age() < HOUR - 600
        own.sleep(60)
    assert len(issued) == 3
    with cloud.before("AssumeRole", drop), pytest.raises(kofn.AwsError, match="cannot assume the role"):
        own.sleep(2 * HOUR)
        age()
    assert age() < 1


@pytest.mark.parametrize(
    ("changes", "worker", "words"),
    [
        ({}, 0, "runs on Lambda: choose its outside worker, 5"),
        ({"outside_workers": 3}, 8, "has no worker 8: choose an outside worker, 5 to 7"),
        ({"outside_workers": 0}, 5, "-c outsideWorkers=1, and run worker 5"),
        ({"protocol": PROTOCOL + 1}, 5, "newer kofn.*upgrade"),
    ],
)
def test_only_an_outside_worker_of_the_same_protocol_can_be_run(cloud, changes, worker, words):
    with pytest.raises(kofn.InputError, match=words):
        msgspec.structs.replace(cloud.deployment, **changes).require_outside(worker)


ROLE = "arn:aws:iam::111122223333:role/Kofn-worker-12-eu-west-1"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--worker 12", "add --stack NAME"),
        ("--stack Kofn --worker -1", "not a worker's number"),
        (f"--stack Kofn --worker 1 --role {ROLE}", "output Worker1RoleArn"),
        (f"--stack Kofn --worker 12 --role {ROLE} --region us-east-1", "a stack in eu-west-1"),
    ],
)
def test_the_command_refuses_bad_flags_before_it_asks_aws(flags, words):
    done = invoke("work", *flags.split())
    assert done.returncode == 2 and words in done.stderr
