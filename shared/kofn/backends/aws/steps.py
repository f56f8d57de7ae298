"""The encoder's part of an execution: one method for each state that calls it."""

import json
import logging
import math
import time
from contextlib import suppress
from typing import Any

import msgspec
import scipy.sparse as sp
from msgspec import Struct
from msgspec.structs import replace

from kofn import errors
from kofn._types import CSC, Array
from kofn.backends.aws import inputs
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.request import Request, job_of
from kofn.formats.matrices import read_matrix
from kofn.formats.vectors import read_vector
from kofn.pipeline import demo, keys, records
from kofn.pipeline.code import design
from kofn.pipeline.encode import encode_stripe
from kofn.pipeline.job import Job, Secrets, prepare, require_fit
from kofn.pipeline.manifest import Encoding, Manifest, Stripe, open_manifest
from kofn.pipeline.packed import Packed
from kofn.pipeline.report import Report, announce, conclude, latest, outcome
from kofn.pipeline.seal import describe, discard, seal
from kofn.pipeline.settings import Drill, Settings
from kofn.pipeline.stripes import STRIPE_NNZ, Cut, Shard, cut

_log = logging.getLogger(__name__)


class Plan(Struct, frozen=True):
    """What the first step settled."""

    request: Request
    encoding: Encoding
    product: str
    drill: Drill
    stored: Manifest | None = None
    shard: Shard | None = None
    parts: int = 0


class StagedStripe(Struct, frozen=True):
    product: str
    start: int
    columns: Packed


class StagedVectors(Struct, frozen=True):
    x: Array


class Coded(Struct, frozen=True):
    """What one invocation of the Map encoded."""

    stripes: list[Stripe]


class Steps:
    """Each step may be retried, so each can be repeated."""

    def __init__(self, clients: Clients, bucket: str, deployment: Deployment) -> None:
        self._clients = clients
        self._store = Bucket(clients, bucket)
        self._deployment = deployment

    def plan(self, execution: str, given: Any) -> dict[str, Any]:
        """Check the input, read it, and cut the matrix into parts for the Map."""
        job, started = job_of(execution), time.time()
        request = Request.parse(given)
        report = Report(job, request.matrix or "the demo matrix", started, execution=execution)
        self._require_wanted(job)
        stored, settings, product = self._settle(request)
        self._deployment.require_workers(settings.workers)
        drill = _drill(request, settings)
        announce(self._store, report)

        A, x = demo.plate() if request.demo else (None, None)
        if request.vector:
            x = inputs.read(self._clients, request.vector, read_vector)
        if request.matrix and not stored:
            A = inputs.read(self._clients, request.matrix, read_matrix)
        if x is not None:
            if (known := stored or A) is not None:
                require_fit(known.shape, product, x.shape)
            records.save(self._store, keys.staged(job, "x"), StagedVectors(x))

        if stored:
            plan = Plan(request, stored.encoding, product, drill, stored)
        else:
            assert A is not None
            plan = Plan(request, Encoding.new(settings, design(settings, self._store)), product, drill)
            plan = self._stage(job, plan, A, report.matrix)
        records.save(self._store, keys.run(job, "plan"), plan)
        announce(self._store, replace(report, stages={"read": time.time() - started}))
        return {"job": job, "parts": list(range(plan.parts))}

    def encode(self, job: str, part: int) -> None:
        """Encode one part."""
        self._require_wanted(job)
        plan = records.load(self._store, keys.run(job, "plan"), Plan)
        staged = records.load(self._store, keys.staged(job, f"stripe-{part}"), StagedStripe)
        piece = Cut(staged.product, staged.start, sp.csc_array(staged.columns.matrix()))
        coded = Coded([encode_stripe(self._store, plan.encoding, 0, piece)])
        records.save(self._store, keys.run(job, f"parts/{part}"), coded)

    def seal(self, job: str) -> dict[str, Any]:
        """Publish the matrix, store the task, and list the workers' orders."""
        self._require_wanted(job)
        store, plan = self._store, records.load(self._store, keys.run(job, "plan"), Plan)
        report = latest(store, job)
        manifest = plan.stored
        if manifest is None:
            assert plan.shard is not None
            parts = [records.load(store, keys.run(job, f"parts/{i}"), Coded) for i in range(plan.parts)]
            stripes = [stripe for part in parts for stripe in part.stripes]
            manifest = describe(plan.encoding, [(plan.shard, stripes)])
            seal(store, manifest)
            report.stages["encode"] = time.time() - report.started - report.stages["read"]
        if plan.request.encode_only:
            records.save(store, keys.run(job, "manifest"), manifest)
            conclude(store, replace(report, state="done"))
            return {"job": job, "recount": 1, "workers": []}

        x = records.load(store, keys.staged(job, "x"), StagedVectors).x
        prepared, task = prepare(
            Secrets(store), job, manifest, plan.product, x, plan.drill, plan.request.timeout
        )
        records.save(store, keys.task(job), task)
        records.save(store, keys.run(job, "job"), prepared)
        announce(store, replace(report, product=plan.product))
        workers = [
            {
                "worker": i,
                "kind": self._deployment.kind(i),
                "name": self._deployment.worker_name(i),
                "message": msgspec.to_builtins(prepared.order(i)),
            }
            for i in range(plan.encoding.code.workers)
        ]
        return {"job": job, "recount": _recount(prepared), "workers": workers}

    def finish(self, job: str) -> dict[str, Any]:
        """Clean up after a success, and give the execution's output."""
        report = latest(self._store, job)
        report.raise_for_failure()
        self._clean_up(job, succeeded=True)
        return report.summary()

    def abandon(self, execution: str, caught: dict[str, str]) -> dict[str, str]:
        """Record and clean up a failure, and put it in words."""
        job = job_of(execution)
        error = _error_from(caught.get("Error", "Unknown"), caught.get("Cause", ""))
        try:
            report = latest(self._store, job)
        except errors.NotFound:
            report = Report(job, "an input that was refused", time.time(), execution=execution)
        report = conclude(self._store, report.ended_by(error))
        _log.warning("the run failed: %s", error, extra={"job": job})
        with suppress(errors.KofnError):  # Lifecycle rules remove what this cannot.
            self._store.put(keys.closed(job), [])
            self._clean_up(job, succeeded=False)
        cause = report.cause or str(error)
        return {"error": report.error or type(error).__name__, "cause": cause[:30_000]}

    def _settle(self, request: Request) -> tuple[Manifest | None, Settings, str]:
        """The stored matrix if the request names one, its settings, and the product."""
        if request.matrix and request.matrix.startswith("@"):
            stored = open_manifest(self._store, request.matrix)
            stored.encoding.settings.require_same(request.settings, stored.label)
            return stored, stored.encoding.settings, stored.choose(request.product)
        product = request.product or "ATx"
        if not request.encode_only:
            product = Settings.single_product(product)
        given: dict[str, Any] = {"workers": self._deployment.workers} | request.settings
        return None, Settings.of(product=product, **given), product

    def _stage(self, job: str, plan: Plan, A: CSC, source: str) -> Plan:
        shard = Shard.of(A, source, plan.encoding, whole=True)
        parts = 0
        for product, start, columns in cut(A, shard, plan.encoding, STRIPE_NNZ):
            staged = StagedStripe(product, start, Packed.of(columns))
            records.save(self._store, keys.staged(job, f"stripe-{parts}"), staged)
            parts += 1
        return replace(plan, shard=shard, parts=parts)

    def _require_wanted(self, job: str) -> None:
        if ended := outcome(self._store, job):
            ended.raise_for_failure()

    def _clean_up(self, job: str, *, succeeded: bool) -> None:
        plan = records.find(self._store, keys.run(job, "plan"), Plan)
        if plan and not plan.stored and not (succeeded and plan.request.encode_only):
            discard(self._store, plan.encoding)
        for folder in (keys.staged(job), keys.uploads(job), keys.parts(job)):
            self._store.delete(folder)


def _drill(request: Request, settings: Settings) -> Drill:
    """The request's faults. The demo, left to itself, has a sleeper and a death."""
    if request.demo and (request.slow, request.fail, request.corrupt) == (None, None, None):
        return demo.drill(settings.workers, min(settings.stragglers, 2))
    return Drill.of(settings.workers, request.slow, request.fail, request.corrupt)


def _recount(job: Job) -> int:
    """Seconds between counts: often, but not so often that decoders pile up or the history fills."""
    shape, _ = job.output
    decoding = 8 * math.prod(shape) / 10e6  # At a cautious 10 MB of product a second.
    return math.ceil(max(3, decoding, (job.deadline - job.dispatched) / 1000))


def _error_from(name: str, cause: str) -> errors.KofnError:
    """The error that a Catch describes. Lambda wraps a function's message in JSON."""
    with suppress(ValueError, KeyError, TypeError):
        cause = json.loads(cause)["errorMessage"]
    if name.startswith(("Runtime.", "Sandbox.", "Lambda.Unknown", "MemoryError")):
        cause += ". A function crashed, or ran out of memory or time: see its log, and raise its limits"
    return errors.named(name, cause)
