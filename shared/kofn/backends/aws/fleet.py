"""A stack's EC2 and outside workers, seen from afar: who is up, and whose order will never be answered."""

import logging
import math
from collections.abc import Mapping

import msgspec
from msgspec.structs import replace

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.capacity import S3_SPEED
from kofn.backends.aws.clients import Clients, explained
from kofn.backends.aws.deployment import Deployment
from kofn.errors import KofnError
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.history import WorkerHistory
from kofn.storage import keys

_log = logging.getLogger(__name__)

# All in seconds.
SIGN_EVERY = 30.0
"""How often an agent renews its sign of presence."""
HEALTH_CHECK_AFTER = 3.0
"""By then a group shows that it has been woken."""
_LAUNCHED_WITHIN = 180.0
_BOOTED_WITHIN = 780.0  # After its launch, an instance gives its boot ten minutes.

_MOST_BATCHES = 10  # Of ten dead letters each, in one health check.


class _Letter(msgspec.Struct):
    """As much of an order as tells whose it was."""

    job: str


def scale(clients: Clients, group: str, capacity: int) -> None:
    """Wake an EC2 worker, or let it go."""
    with explained(f"scale {group} to {capacity}"):
        clients.autoscaling.set_desired_capacity(AutoScalingGroupName=group, DesiredCapacity=capacity)


class Fleet:
    """Tells which of a stack's agents are up, and which EC2 workers will never answer."""

    def __init__(self, clients: Clients, store: Bucket, deployment: Deployment) -> None:
        self._clients = clients
        self._store = store
        self._deployment = deployment
        self._seen = -math.inf, frozenset[int]()

    def up(self, *, seen_within: float = 0.0) -> frozenset[int]:
        """The workers whose agents are taking orders."""
        clock = self._clients.clock
        if clock.monotonic() >= self._seen[0] + seen_within:
            signs = self._store.written_within(keys.PRESENCE, 3 * SIGN_EVERY)
            self._seen = clock.monotonic(), frozenset(i for i in map(keys.owner, signs) if i is not None)
        return self._seen[1]

    def outlook(self, history: WorkerHistory, code: Code, *, seen_within: float = 0.0) -> WorkerHistory:
        """An EC2 worker that is asleep or missed the last product is held in reserve, if the code allows.

        An outside worker that is off is expected to straggle. Nothing can wake it, so it is no reserve.
        """
        stack, n = self._deployment, code.workers
        agents = stack.on_ec2(n) | stack.outside(n)
        down = agents - self.up(seen_within=seen_within) if agents else frozenset[int]()
        asleep, absent = down & stack.on_ec2(n), history.absent | down
        reserves = absent & stack.dispensable(n, code.stragglers)
        kinds = tuple(map(stack.kind, range(n)))
        return replace(
            history, kinds=kinds, asleep=asleep, absent=absent, reserves=reserves, load_speed=S3_SPEED
        )

    def health_check(self, job: str, waited: Mapping[int, float]) -> dict[int, str]:
        """Of the workers that got an order for ``job`` so many seconds ago, the lost EC2 ones, and why."""
        stack = self._deployment
        due = (i for i in waited if waited[i] >= HEALTH_CHECK_AFTER and stack.kind(i) == "ec2")
        names = {stack.worker_name(i): i for i in due}
        lost: dict[int, str] = {}
        if not names:
            return lost
        try:
            with explained("look up the EC2 workers"):
                found = self._clients.autoscaling.describe_auto_scaling_groups(AutoScalingGroupNames=[*names])
            for group in found["AutoScalingGroups"]:
                worker = names[name := group["AutoScalingGroupName"]]
                if not group["DesiredCapacity"]:
                    log = self._store.uri(keys.boot_log(worker))
                    lost[worker] = f"its instance failed to boot, gave up or was never woken: see {log}"
                elif not group["Instances"] and waited[worker] > _LAUNCHED_WITHIN:
                    lost[worker] = f"no instance could be launched: see the activity of the group {name}"
                elif waited[worker] > _BOOTED_WITHIN and worker not in self.up():
                    lost[worker] = f"its instance hangs: see the fleet's logs, and terminate it in {name}"
                elif self._has_dead_letter(name, job):
                    lost[worker] = (
                        f"its order was never finished, and went to the queue {keys.dead_letters(name)}"
                    )
        except KofnError as error:  # They stay stragglers until the next health check.
            _log.warning("%s", error, extra={"job": job})
        return lost

    def _has_dead_letter(self, queue: str, job: str) -> bool:
        """The letters stay, for the operator. Each is hidden for a moment, so that the next ones come."""
        url = self._deployment.queue_prefix + keys.dead_letters(queue)
        for _ in range(_MOST_BATCHES):
            with explained(f"read the queue {keys.dead_letters(queue)}"):
                batch = self._clients.sqs.receive_message(
                    QueueUrl=url, MaxNumberOfMessages=10, VisibilityTimeout=2
                )
            bodies = [message["Body"] for message in batch.get("Messages", [])]
            if not bodies or job in map(_job_of, bodies):
                return bool(bodies)
        return False


def _job_of(body: str) -> str | None:
    try:
        return msgspec.json.decode(body, type=_Letter).job
    except msgspec.MsgspecError:
        return None
