"""A product that is decoded in this process, from x through its jobs to y."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

from kofn.backends.adders import Adders
from kofn.backends.backend import Backend, Finished, new_id, new_run
from kofn.backends.machine import free_memory, physical_memory
from kofn.backends.product_loop import StatusReporter, gather, load_blocks
from kofn.backends.progress import Progress
from kofn.errors import KofnError
from kofn.formats.arrays import as_vectors
from kofn.pipeline.decode.assemble import Assembly
from kofn.pipeline.decode.stored_sums import WrongSum
from kofn.pipeline.estimate.sparse_product import PANEL_NNZ, SparseProduct, require_floats, require_joined
from kofn.pipeline.model.arguments import number
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import Report, timed
from kofn.pipeline.model.run_records import conclude
from kofn.pipeline.product.collector import Collector
from kofn.pipeline.product.large_integers import with_integer_warning
from kofn.pipeline.product.operands import ChosenColumns, Multiplication, prepare
from kofn.pipeline.product.views import DecoderViews

_log = logging.getLogger(__name__)

_SHOWN_LOADING = 2.0  # Seconds. A first product loads shares that take longer in a stage of its own.


class Runner:
    """Carries out products on a backend's workers, and decodes them.

    Args:
        backend: The store and the workers.
        views: What this process knows of each encoding.
        progress: Is told how each run goes.
    """

    def __init__(self, backend: Backend, views: DecoderViews, progress: Progress) -> None:
        self.progress = progress
        self._backend = backend
        self._views = views
        self._clock = backend.clock
        self._adders = Adders(backend.clock)

    def run(
        self, wanted: Multiplication, report: Report, recorded: bool, floats: bool, *, brief: bool = False
    ) -> Finished:
        """Carry out a product in one step or, for AᴴA x where one pass cannot give it, in two."""
        manifest, product, x, timeout, _ = wanted = wanted._replace(timeout=number("timeout", wanted.timeout))
        if not floats:
            report = with_integer_warning(report, self._backend.store, manifest, product, x)
        if isinstance(x, sp.csc_array):
            require_joined(manifest, product)
        if len(manifest.steps(product)) == 1:
            return self.step(wanted, report, recorded, brief=brief)
        deadline = self._clock.time() + timeout
        inner = wanted._replace(product=Product.AX)
        Ax, first = self.step(inner, replace(report, id=new_id(self._backend)), brief=brief)
        x, timeout = as_vectors(Ax.conj(), "Ax"), max(0.0, deadline - self._clock.time())
        second = wanted._replace(product=Product.ATX, x=x, timeout=timeout)
        y, report = self.step(second, report, recorded, first, brief=brief)
        return y.conj(), report

    def load(self, manifest: Manifest, product: Product, timeout: float) -> list[int]:
        """Have the workers load their blocks, and give those that failed or did not finish in time."""
        view = self._views.view(manifest, product)
        history = self._backend.outlook(view.history, view.code)
        wanted = Multiplication(manifest, product, np.zeros(product.oriented(manifest.shape)[0]), timeout)
        job, sent = prepare(view, new_id(self._backend), wanted, history, self._clock)
        job = replace(job, spec=replace(job.spec, shape=(0, sent.shape[-1]), tiled=False, only_load=True))
        orders = Collector(view, job, lambda: sent).start()
        # Those that are known to be down, and that no order wakes, are not waited for.
        known = self._backend.outlook(WorkerHistory(), view.code)
        to_send = [order for order in orders if order.worker not in known.absent - known.asleep]
        with self._backend.connect(job, sent[..., :0, :], view.assignments, lambda order: ()) as channel:
            loaded = load_blocks(to_send, channel, self.progress, self._clock, job.deadline)
        missing = {order.worker for order in orders} - loaded
        view.history = replace(history, warm=history.warm | loaded, absent=history.absent - loaded | missing)
        return sorted(missing)

    def step(
        self,
        wanted: Multiplication,
        report: Report,
        recorded: bool = False,
        before: Report | None = None,
        take: Callable[[Assembly], Any] = lambda assembly: assembly.whole(),
        *,
        brief: bool = False,
    ) -> Finished:
        """Run one job, from its orders to y.

        Args:
            wanted: One of the steps of a product.
            report: The run's report so far.
            recorded: Whether the report goes to the store.
            before: The report of a step that this one completes.
            take: Reads y from the assembly.
            brief: Whether the report is to tell only of y, and not of the workers.
        """
        try:
            return self._attempt(wanted, report, recorded, before, take, brief)
        except WrongSum as cause:  # The caller now reads every sum itself, which finds any liar.
            _log.warning("the workers could not add up their sums, so the product is made again: %s", cause)
            self._adders.rest()
            return self._attempt(wanted, report, recorded, before, take, brief, job_id=new_id(self._backend))

    def _attempt(
        self,
        wanted: Multiplication,
        report: Report,
        recorded: bool,
        before: Report | None,
        take: Callable[[Assembly], Any],
        brief: bool,
        job_id: str | None = None,
    ) -> Finished:
        """Do as ``step`` says. A second attempt has a ``job_id`` of its own, and no worker adds its sums."""
        manifest, product, x, timeout, _ = wanted
        store, view = self._backend.store, self._views.view(manifest, product)
        history = self._backend.outlook(view.history, view.code)
        if not history.warm and (seconds := history.loading(view.share_bytes)) > _SHOWN_LOADING:
            with timed(report.stages, "load", self._clock):
                self.load(manifest, product, min(timeout, 3 * seconds))
            history = self._backend.outlook(view.history, view.code)
        with timed(report.stages, "prepare", self._clock):
            if isinstance(x, sp.csc_array):
                wanted = wanted._replace(x=self._admitted(wanted))
            elif isinstance(x, ChosenColumns):
                view = view.of_gram_matrix(int(x.mask.sum()), x.challenge)
            job, sent = prepare(view, job_id or report.id, wanted, history, self._clock, physical_memory())
            if not (job_id or (isinstance(x, ChosenColumns) and x.is_checked)):
                job = self._adders.if_quicker(view, job)
            collector = Collector(view, job, lambda: sent, self.progress.answered)

        reporter = StatusReporter(collector, report, self.progress, store if recorded else None)
        try:
            reporter.open()
            with self._backend.connect(job, sent, view.assignments, collector.landing) as channel:
                self.progress.dispatched(report, view.code.workers, view.code.threshold)
                y = None
                while y is None:
                    with timed(report.stages, "work", self._clock):
                        gather(collector, channel, self._clock, reporter.update)
                    if not job.spec.tiled:  # Tiles last only as long as the channel, and may yet be changed.
                        channel.call_off()
                    with timed(report.stages, "decode", self._clock):
                        y = collector.decode(take, partial(self._adders.add, collector, channel))
        except BaseException as error:
            if recorded and not isinstance(error, WrongSum):
                with suppress(KofnError):
                    conclude(store, collector.describe(report).ended_by(error))
                if isinstance(error, KofnError):
                    error.run_id = report.id
            raise
        report = replace((collector.describe_y if brief else collector.describe)(report), state="done")
        report = report.after(before) if before else report
        view.history = collector.history()
        if recorded:
            conclude(store, report).raise_for_failure()
        return y, report

    def _admitted(self, wanted: Multiplication) -> SparseProduct:
        """Refuse a sparse product that cannot be held. Where that is in doubt, a few of its columns tell."""
        manifest, product, B, timeout, _ = wanted
        require_floats(manifest.encoding.settings)
        product.require_fit(manifest.shape, B.shape)
        right, memory = SparseProduct.of(B, self._backend.store, manifest, product, PANEL_NNZ), free_memory()
        if not right.surely_fits(memory):
            sample, trial = right.sample(), new_run(self._backend, manifest.label)
            y, _ = self.step(Multiplication(manifest, product, sample, timeout), trial)
            found = np.bincount(y.indices, minlength=y.shape[1])
            right.require_room(right.most_nnz.sum() * np.mean(found / sample.most_nnz), memory)
        return right
