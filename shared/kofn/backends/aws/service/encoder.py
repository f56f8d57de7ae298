"""The encoder's part of an execution: one method for each state that calls it."""

import io
import json
import logging
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, chain
from typing import Any

import numpy as np
from msgspec.structs import replace

from kofn import errors
from kofn._types import Array
from kofn.backends.aws import capacity, x_transfer
from kofn.backends.aws.bucket import Bucket, split_uri
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.execution_plan import ExecutionPlan, Origin
from kofn.backends.aws.fleet import Fleet
from kofn.backends.aws.leftovers import clean_up
from kofn.backends.aws.request import UNREAD_MATRIX, Request, ending_of, first_step, job_of, parent_of
from kofn.backends.aws.service.handover import Handover
from kofn.backends.aws.service.histories import recall
from kofn.backends.aws.service.planning import Planner
from kofn.backends.aws.service.result_count import fan_out
from kofn.backends.aws.stored_journal import Announcer, Handoff, StoredJournal, Task
from kofn.formats.arrays import as_vectors
from kofn.pipeline.encode import partial_sums
from kofn.pipeline.encode.caveats import with_caveats
from kofn.pipeline.encode.encoder import Coded, describe, encode_part, seal
from kofn.pipeline.estimate.sparse_product import SparseProduct
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import Report
from kofn.pipeline.model.run_records import announce, conclude, latest, outcome, require_wanted
from kofn.pipeline.product.collector import Collector
from kofn.pipeline.product.large_integers import with_integer_warning
from kofn.pipeline.product.operands import Multiplication, prepare
from kofn.pipeline.product.views import DecoderViews
from kofn.storage import keys, records
from kofn.storage.parallel import in_parallel

_log = logging.getLogger(__name__)

_TIMESTAMP = "%Y-%m-%dT%H:%M:%S"
_NOTE_BYTES = 100_000  # An execution's output may have 256 KiB.
_MOST_COMPONENTS = 1000  # Of more, only the report and the result give the variances.


class ExecutionEncoder:
    """The encoder function's steps of an execution. Each may be retried, so each can be repeated."""

    def __init__(self, clients: Clients, bucket: str, deployment: Deployment) -> None:
        self._clients = clients
        self._clock, self._entropy = clients.clock, clients.entropy
        self._store = Bucket(clients, bucket, stack=deployment.name)
        self._fleet = Fleet(clients, self._store, deployment)
        self._deployment = deployment

    def plan(self, execution: str, given: Any) -> dict[str, Any]:
        """Settle what is to be read, or else what is to be encoded."""
        job, request = job_of(execution), Request.parse(given)
        require_wanted(self._store, job)
        report = request.report(job, execution, self._store.time())
        announce(self._store, report)
        planner = self._planner(job, request)
        planned = self._planned(planner.plan(), report, planner.reader.notes)
        self._clean_up_if_ended(job)
        return planned

    def read(self, job: str, part: int) -> None:
        """Stage one part of the shards."""
        plan = self._wanted_plan(job)
        self._planner(job, plan.request).read(plan, part)
        self._clean_up_if_ended(job)

    def arrange(self, job: str, task: Task | None = None) -> dict[str, Any]:
        """Join the shards, filter them, and settle what is to be encoded.

        A filter's pass over many rows is handed back to the state machine, which calls this once for each
        ``task`` and then again without one.
        """
        plan, report = self._wanted_plan(job), latest(self._store, job)
        if plan.info is not None:  # Another attempt has finished.
            return self._planned(plan, report, [])
        progress = Announcer(self._store, report)

        def before_work(has_worked: bool) -> None:
            require_wanted(self._store, job)
            if task is None:
                progress.announce()

        planner = self._planner(job, plan.request)
        try:
            arranged = planner.arrange(
                plan, StoredJournal(self._store, keys.staged(job, "filters/"), progress, before_work, task)
            )
            return self._planned(arranged, report, planner.reader.notes)
        except Handoff as handoff:
            return handoff.next_input(job, self._deployment)
        finally:
            self._clean_up_if_ended(job)

    def encode(self, job: str, part: int) -> None:
        """Encode one part."""
        plan = self._wanted_plan(job)
        assert plan.info is not None
        cuts = ((data, self._entropy) for data in Handover(self._store, job).cuts(plan, part))
        coded = encode_part(self._store, plan.encoding, plan.info.shape, cuts, part)
        records.save(self._store, keys.run(job, f"parts/{part}"), coded)
        self._clean_up_if_ended(job)

    def merge(self, job: str, group: int) -> None:
        """Add up the partial sums of one group of parts, so that the seal need not read them all."""
        plan = self._wanted_plan(job)
        assert plan.info is not None
        names = [part.sums for part in self._coded(job, plan.merges[group])]
        partial_sums.merge(self._store, plan.encoding, plan.info.shape, names, f"group-{group}")
        self._clean_up_if_ended(job)

    def seal(self, job: str) -> dict[str, Any]:
        """Publish the matrix, store x, and list the workers' orders."""
        store, plan = self._store, self._wanted_plan(job)
        report = latest(store, job)
        manifest = plan.stored
        if manifest is None:
            assert plan.info is not None
            parts = self._coded(job, range(plan.parts))
            stripes = [parts[i % plan.parts].stripes[i // plan.parts] for i in range(plan.stripes)]
            manifest = describe(plan.encoding, plan.info, stripes, self._clock, self._origin(job, plan))
            groups = [f"group-{group}" for group in range(len(plan.merges))]
            manifest = seal(store, manifest, groups or [part.sums for part in parts], self._entropy)
            report = report if plan.request.encode_only or report.pca else with_caveats(report, manifest)
            report.stages["encode"] = self._store.time() - report.started - report.stages["read"]
        if report.pca:
            records.save(store, keys.staged(job, "manifest"), manifest)
            announce(store, report.at("starting the driver"))
            self._clean_up_if_ended(job)
            return {"job": job, "drive": True}
        if plan.request.encode_only:
            records.save(store, keys.run(job, "manifest"), manifest)
            conclude(store, replace(report, state="done"))
            return {"job": job, "workers": []}

        x, steps = self._staged_x(job, plan, manifest), manifest.steps(plan.product)
        values = x.B if isinstance(x, SparseProduct) else x
        report = with_integer_warning(report, store, manifest, plan.product, values)
        if len(steps) > 1:
            announce(store, report)
            first = Report(first_step(job), report.matrix, store.time(), execution=report.execution)
            report = replace(first, product=steps[0].value)
        return self._dispatch(plan, manifest, steps[0], x, plan.request.timeout, report)

    def second_product(self, job: str) -> dict[str, Any]:
        """Go on from the run ``job``, which gave Ax, and list the orders for Aᵀ times its conjugate."""
        store, run = self._store, parent_of(job)
        assert run is not None
        plan, first = self._wanted_plan(run), records.load(store, keys.run(job, "job"), Job)
        with io.BytesIO(store.get(split_uri(str(latest(store, job).result))[1])) as file:
            x = as_vectors(np.load(file).conj(), "Ax")
        timeout = max(0.0, first.deadline - self._store.time())
        return self._dispatch(plan, first.manifest, Product.ATX, x, timeout, latest(store, run))

    def finish(self, job: str) -> dict[str, Any]:
        """Clean up after a success, and give the execution's output."""
        report = latest(self._store, job)
        report.raise_for_failure()
        clean_up(self._store, job, succeeded=True)
        if report.pca and report.pca.components > _MOST_COMPONENTS:
            report = replace(report, pca=replace(report.pca, found={}))
        return report.summary()

    def abandon(self, execution: str, caught: dict[str, str]) -> dict[str, str]:
        """Record and clean up a failure, and put it in words."""
        job = job_of(execution)
        error = _error_from(caught.get("Error", "Unknown"), caught.get("Cause", ""))
        try:
            report = latest(self._store, job)
        except errors.NotFound:
            report = Report(job, UNREAD_MATRIX, self._store.time(), execution=execution)
        report = conclude(self._store, report.worked_until(self._store.time()).ended_by(error))
        _log.warning("the run failed: %s", error, extra={"job": job})
        with suppress(errors.KofnError):  # Lifecycle rules remove what this cannot.
            self._store.put(keys.closed(job), [])
            clean_up(self._store, job, succeeded=report.state == "done")
            if records.find(self._store, keys.run(first_step(job), "start"), Report):
                conclude(self._store, latest(self._store, first_step(job)).ended_by(error))
                self._store.put(keys.closed(first_step(job)), [])
        cause = report.cause or str(error)
        return {"error": report.error or type(error).__name__, "cause": cause[:30_000]}

    def stopped(self, execution: str, status: str) -> dict[str, str]:
        """Do as ``abandon`` does for an execution that ended without it: "ABORTED" or "TIMED_OUT"."""
        error = ending_of(execution, status)
        return self.abandon(execution, {"Error": type(error).__name__, "Cause": str(error)})

    def _planner(self, job: str, request: Request) -> Planner:
        return Planner(self._clients, self._store, self._deployment, job, request)

    def _wanted_plan(self, job: str) -> ExecutionPlan:
        require_wanted(self._store, job)
        return records.load(self._store, keys.run(job, "plan"), ExecutionPlan)

    def _clean_up_if_ended(self, job: str) -> None:
        """The run may have failed or been stopped meanwhile, and its clean-up did not wait for this step."""
        if (ended := outcome(self._store, job)) and ended.error:
            clean_up(self._store, job, succeeded=False)

    def _origin(self, job: str, plan: ExecutionPlan) -> list[str]:
        is_kept = plan.request.encode_only or plan.encoding.settings.name
        origin = records.find(self._store, keys.origin(job), Origin) if is_kept else None
        return origin.fingerprints if origin else []

    def _coded(self, job: str, parts: Sequence[int]) -> list[Coded]:
        names = [keys.run(job, f"parts/{part}") for part in parts]
        return list(in_parallel(lambda key: records.load(self._store, key, Coded), names))

    def _dispatch(
        self,
        plan: ExecutionPlan,
        manifest: Manifest,
        product: Product,
        x: Array | SparseProduct,
        timeout: float,
        report: Report,
    ) -> dict[str, Any]:
        """Store x and the job of the run that ``report`` tells of, and give the input of Fan out."""
        store, job, decoder_seconds = self._store, report.id, self._deployment.decoder_seconds
        view = DecoderViews(store, self._entropy).view(manifest, product)
        history = self._fleet.outlook(recall(store, manifest, product), view.code)
        wanted = Multiplication(manifest, product, x, timeout, plan.injected)
        prepared, sent = prepare(view, job, wanted, history, self._clock)
        dispatched = prepared.dispatched + store.skew
        prepared = replace(prepared, dispatched=dispatched, deadline=dispatched + timeout)
        x_transfer.store_x(store, job, sent, range(len(sent)) if view.code.parties else [None])
        records.save(store, keys.spec(job), prepared.spec)
        records.save(store, keys.run(job, "job"), prepared)
        collector = Collector(view, prepared, lambda: sent)
        orders = collector.start()
        announce(store, replace(collector.describe(report, ended=False), product=report.product))
        recount = _recount(prepared, plan.request.timeout + decoder_seconds)
        give_up = time.strftime(_TIMESTAMP, time.gmtime(prepared.deadline + recount + decoder_seconds))
        return {"job": job, "recount": recount, "give_up": give_up, **fan_out(self._deployment, orders)}

    def _planned(self, plan: ExecutionPlan, report: Report, notes: list[str]) -> dict[str, Any]:
        """Record ``plan``, and give the items of the next Map."""
        records.save(self._store, keys.run(report.id, "plan"), plan)
        is_in_parts = plan.reading or plan.request.staged or report.notes
        notes = _with_guesses(report.notes, notes) if is_in_parts else notes
        report = replace(report, notes=notes, stages={"read": self._store.time() - report.started})
        product = report.product if plan.request.encode_only or report.pca else plan.product.value
        must_read, dealt = not (plan.info or plan.stored), self._deployment.dealt
        announce(self._store, replace(report, product=product).at("reading" if must_read else "encoding"))
        if must_read:
            return {"job": report.id, "reads": dealt(range(len(plan.reading.parts) if plan.reading else 0))}
        merges = {"merges": dealt(range(len(plan.merges)))} if plan.merges else {}
        return {"job": report.id, "parts": dealt(range(plan.parts)), **merges}

    def _staged_x(self, job: str, plan: ExecutionPlan, manifest: Manifest) -> Array | SparseProduct:
        """Too large a sparse product is refused here, since the matrix's counts are known only now."""
        handover = Handover(self._store, job)
        if not plan.request.sparse:
            return handover.vectors()
        B = handover.right_side()
        right = SparseProduct.of(B, self._store, manifest, plan.product, capacity.panel_nnz(self._deployment))
        if plan.request.room is not None:
            right.require_room(right.likely_nnz, plan.request.room)
        capacity.require_sparse_time(self._deployment, plan.encoding.code, right)
        return right


def _with_guesses(notes: list[str], more: list[str]) -> list[str]:
    """Each guess once, whichever shards it was made about, as far as an execution's output has room."""
    by_guess: dict[str, str] = {}
    for note in chain(notes, more):
        by_guess.setdefault(note.partition(": ")[2], note)
    every = list(by_guess.values())
    sizes = accumulate(len(json.dumps(note)) for note in every)
    kept = [note for note, size in zip(every, sizes, strict=True) if size <= _NOTE_BYTES]
    if left := len(every) - len(kept):
        kept.append(f"{left:,} more guesses about the shards are not listed")
    return kept


def _recount(job: Job, longest_wait: float) -> int:
    """Seconds between counts: often, but not so often that decoders pile up or the history fills."""
    decoding = job.output_bytes / 10e6  # At a cautious 10 MB of product a second.
    return math.ceil(max(3, decoding, longest_wait / capacity.MOST_COUNTS))


def _error_from(name: str, cause: str) -> errors.KofnError:
    """The error that a Catch describes. Lambda wraps a function's message in JSON."""
    with suppress(ValueError, KeyError, TypeError):
        cause = json.loads(cause)["errorMessage"]
    if name.startswith(("Runtime.", "Sandbox.", "Lambda.Unknown", "MemoryError")):
        cause += ". A function crashed, or ran out of memory or time: see its log, and raise its limits"
    return errors.named(name, cause)
