"""What a deployed stack has, and how a caller finds it."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec
from botocore.exceptions import ClientError

from kofn import __version__
from kofn.backends.aws.clients import Clients, code_of, explained
from kofn.errors import InputError, NotFound
from kofn.pipeline.model.messages import PROTOCOL


def lanes(concurrency: int) -> int:
    """Count the inline Maps that it takes to run so many items at once. One runs 40 at most."""
    return -(-concurrency // 40)


class Deployment(msgspec.Struct, frozen=True):
    """A stack's workers and limits. The stack outputs this as JSON, and gives it to the encoder."""

    name: str
    version: str
    lambda_workers: int
    ec2_workers: int
    queue_prefix: str
    encoder_mb: int
    worker_mb: int
    decoder_mb: int
    encoder_seconds: int
    worker_seconds: int
    decoder_seconds: int
    disk_mb: int
    ec2_mb: int
    protocol: int = 1
    parties: tuple[int, ...] = ()
    """The party whose Shamir shares each worker's role may read. They are numbered as they first appear."""
    outside_workers: int = 0
    """How many are machines that run ``kofn work``. They come last."""
    outside_mb: int = 0
    driver_mb: int = 3008
    driver_seconds: int = 900
    encode_concurrency: int = 4

    @property
    def lanes(self) -> int:
        """Among how many inner Maps the state machine deals the parts of a stage."""
        return lanes(self.encode_concurrency)

    def dealt(self, parts: Iterable[int]) -> list[Any]:
        """Give some parts as the items of a Map: as they are, or in a list for each lane."""
        listed = list(parts)
        return (
            listed
            if self.lanes == 1
            else [listed[i :: self.lanes] for i in range(min(self.lanes, len(listed)))]
        )

    @property
    def workers(self) -> int:
        return self.first_outside + self.outside_workers

    @property
    def first_outside(self) -> int:
        return self.lambda_workers + self.ec2_workers

    def kind(self, worker: int) -> str:
        if worker < self.lambda_workers:
            return "lambda"
        return "ec2" if worker < self.first_outside else "outside"

    def describe_workers(self) -> str:
        functions, instances = f"{self.lambda_workers} Lambda", f"{self.ec2_workers} EC2"
        if self.outside_workers:
            return f"{functions}, {instances} and {self.outside_workers} outside workers"
        return f"{functions} and {instances} workers"

    def worker_name(self, worker: int) -> str:
        """The name of a worker's function, or of its queue and any Auto Scaling group."""
        return f"{self.name}-worker-{worker}"

    @property
    def prompt_workers(self) -> int:
        """How many of the first workers can answer without a boot. If none can, those on EC2, or all."""
        return self.lambda_workers or self.ec2_workers or self.workers

    def on_ec2(self, workers: int) -> frozenset[int]:
        """Of the first so many workers."""
        return frozenset(range(self.lambda_workers, min(workers, self.first_outside)))

    def outside(self, workers: int) -> frozenset[int]:
        """Of the first so many workers."""
        return frozenset(range(self.first_outside, min(workers, self.workers)))

    def dispensable(self, workers: int, stragglers: int) -> frozenset[int]:
        """The EC2 workers of a code that can do without them all, if they alone would not be enough."""
        on_ec2 = self.on_ec2(workers)
        return on_ec2 if len(on_ec2) <= min(stragglers, workers - stragglers - 1) else frozenset()

    def require_ready(self, workers: int, stored: str | None = None) -> None:
        """Refuse work that the stack would misunderstand, or has too few workers for."""
        if self.protocol != PROTOCOL:
            raise InputError(mismatch(self.protocol, PROTOCOL, f"the stack {self.name}"))
        self.require_workers(workers, stored)

    def require_workers(self, workers: int, stored: str | None = None) -> None:
        """``stored`` is the label of a matrix that is already encoded for them."""
        if workers <= self.workers:
            return
        who, otherwise = "the job needs", f"use at most {self.workers}"
        if stored:
            who = f"{stored} is encoded for"
            otherwise = f"encode the matrix again (a hedged one only needs workers={self.workers})"
        functions = self.lambda_workers + workers - self.workers
        raise InputError(
            f"{who} {workers} workers, but the stack {self.name} has {self.workers}: "
            f"deploy with -c lambdaWorkers={functions}, or {otherwise}"
        )

    def require_outside(self, worker: int) -> None:
        """Refuse to have this machine serve as ``worker``, unless that is an outside one."""
        self.require_ready(self.workers)
        first, last = self.first_outside, self.workers - 1
        if first <= worker <= last:
            return
        problem = f"the stack {self.name} has no worker {worker}"
        if worker < first:
            place = "Lambda" if self.kind(worker) == "lambda" else "EC2"
            problem = f"worker {worker} of the stack {self.name} runs on {place}"
        if not self.outside_workers:
            raise InputError(f"{problem}: deploy it with -c outsideWorkers=1, and run worker {first} here")
        choice = f"its outside worker, {first}" if first == last else f"an outside worker, {first} to {last}"
        raise InputError(f"{problem}: choose {choice}")

    def require_parties(self, parties: tuple[int, ...], stored: str) -> None:
        """Refuse the hidden matrix with the label ``stored``, if its workers had other ``parties``."""
        if parties != self.parties[: len(parties)]:
            raise InputError(
                f"{stored} was encoded for other parties than the stack {self.name} has now, so its workers "
                "cannot read their shares: deploy with the earlier parties, or encode the matrix again"
            )


def mismatch(stack: int, client: int, name: str = "this stack") -> str:
    """What to do about a stack and a client that speak different protocols."""
    if stack < client:
        return (
            f"{name} was deployed by an older kofn (protocol {stack}; this client speaks {client}): run "
            "`make deploy` from this version, with the same settings. Its stored matrices are kept"
        )
    return (
        f"{name} was deployed by a newer kofn (protocol {stack}; this client speaks {client}): upgrade "
        "kofn here, or deploy another stack from this version with -c stackName=NAME"
    )


DEFAULTS = Deployment("Kofn", __version__, 10, 2, "", 3008, 1769, 3008, 900, 300, 300, 10_240, 2048, PROTOCOL)
"""What `cdk deploy` makes with no settings."""


class Outputs(NamedTuple):
    """The CloudFormation outputs by which a caller uses a stack."""

    deployment: Deployment
    bucket: str
    state_machine: str


def stack_outputs(clients: Clients, name: str) -> tuple[dict[str, str], str]:
    """A stack's outputs as they are, and its status."""
    with explained(f"look up the stack {name}"):
        try:
            (stack,) = clients.stacks.describe_stacks(StackName=name)["Stacks"]
        except ClientError as error:
            if code_of(error) != "ValidationError":
                raise
            raise NotFound(
                f"there is no stack named {name!r} in {clients.stacks.meta.region_name}: "
                "check the region, or deploy it with `make deploy`"
            ) from None
    outputs = {output["OutputKey"]: output["OutputValue"] for output in stack.get("Outputs", [])}
    return outputs, stack["StackStatus"]


def find_stack(clients: Clients, name: str) -> Outputs:
    outputs, status = stack_outputs(clients, name)
    try:
        deployment = msgspec.json.decode(outputs["Deployment"], type=Deployment)
        return Outputs(deployment, outputs["BucketName"], outputs["StateMachineArn"])
    except (KeyError, msgspec.MsgspecError):
        raise InputError(
            f"the stack {name} ({status}) lacks kofn's outputs: deploy it with `make deploy`"
        ) from None
