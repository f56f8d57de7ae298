"""An open backend, which a cluster and its matrices share, and the products that are decoded here."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from threading import Thread
from typing import Any, TypeVar, cast
from weakref import finalize

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

from kofn._types import Array
from kofn.backends.adders import Adders
from kofn.backends.backend import Backend, Encoded, Finished, OneOff, new_run
from kofn.backends.inputs.vectors import Vectors, zeros_for_empty_batch
from kofn.backends.journal import Journal
from kofn.backends.machine import free_memory, physical_memory
from kofn.backends.product_loop import StatusReporter, gather, load_blocks
from kofn.backends.progress import Progress
from kofn.coding.floating import away_from_zero
from kofn.errors import InputError, KofnError, warn
from kofn.formats.arrays import as_vectors, holds_floats
from kofn.pipeline.decode.assemble import LOST_DIGITS, Assembly
from kofn.pipeline.decode.stored_sums import WrongSum
from kofn.pipeline.estimate.sparse_product import PANEL_NNZ, SparseProduct, require_floats, require_joined
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.manifest import Encoding, Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import INTEGER_WARNINGS, Report, timed
from kofn.pipeline.model.run_records import conclude
from kofn.pipeline.model.settings import InjectedFaults, number
from kofn.pipeline.product.collector import Collector
from kofn.pipeline.product.large_integers import with_integer_warning
from kofn.pipeline.product.operands import ChosenColumns, Multiplication, prepare
from kofn.pipeline.product.views import DecoderViews
from kofn.pipeline.schedule.small_products import patience_with_one
from kofn.storage import keys
from kofn.storage.store import Store

T = TypeVar("T")

_log = logging.getLogger(__name__)

_SHOWN_LOADING = 2.0  # Seconds. A first product loads shares that take longer in a stage of its own.


class Session:
    """An open backend, with the caches and the unnamed encodings that a cluster and its matrices share.

    The backend closes with ``close``, or when neither the cluster nor a matrix is left to use it.

    Args:
        backend: The store and the workers.
        progress: Is told how each run goes.
    """

    faults = InjectedFaults()
    """The faults that workers are to show in every pass of a PCA."""

    def __init__(self, backend: Backend, progress: Progress) -> None:
        self.backend = backend
        self.progress = progress
        self.journal = Journal(progress)
        self._adders = Adders(backend.clock)
        self.views = DecoderViews(backend.store, backend.entropy)
        self._clock = backend.clock
        self._unnamed: dict[str, Encoding] = {}
        self._warned: dict[str, str] = {}  # By encoding, of lost digits.
        self._pid = os.getpid()
        self._finalizer = finalize(self, _close, backend, self._unnamed, self._pid)

    def close(self) -> None:
        self._finalizer()

    def own(self, encoding: Encoding) -> None:
        """See that an unnamed encoding does not outlive this session."""
        self._unnamed[encoding.id] = encoding

    def release(self, encoding: Encoding) -> None:
        """Drop what this process and its workers hold of an encoding, and remove it if it has no name."""
        if os.getpid() != self._pid or not self._finalizer.alive:
            return
        self.views.forget(encoding.id)
        self.backend.forget(encoding.id)
        if encoding.id in self._unnamed:
            _remove_quietly(self.backend.store, encoding.root)
            self._unnamed.pop(encoding.id, None)
            self._warned.pop(encoding.id, None)

    def release_from_collector(self, encoding: Encoding) -> None:
        """The garbage collector may have interrupted code that holds a lock which ``release`` needs."""
        releasing = Thread(target=self.release, args=(encoding,), name="kofn-release", daemon=True)
        releasing.start()
        releasing.join(2)

    def lost_digits(self, encoding: Encoding) -> list[str]:
        """The warning that a product of this encoding has lost digits, if one has."""
        return [self._warned[encoding.id]] if encoding.id in self._warned else []

    def require_open(self) -> None:
        if os.getpid() != self._pid:
            raise InputError(
                "a cluster does not survive a fork: open another on the same store in this process"
            )
        if not self._finalizer.alive:
            raise InputError("the cluster is closed: use it, and its matrices, inside its `with` block")

    def multiply(
        self,
        manifest: Manifest,
        product: Product,
        x: Any,
        injected: InjectedFaults,
        timeout: float,
        *,
        recorded: bool,
        floats: bool = True,
    ) -> Finished:
        """Compute one product of an encoded matrix, and decode it in this process.

        Args:
            manifest: The matrix.
            product: Aᵀx, Ax or AᴴA x.
            x: An array of shape (inputs,) or (inputs, vectors) from ``as_vectors``, or a sparse B from
                ``as_matrix``.
            injected: The faults that workers are to show.
            timeout: The seconds that the workers have.
            recorded: Whether the run's report goes to the store. A solver's products are too many for that.
            floats: Whether x was given as floats. If not, a product of integers that may be rounded warns.

        Returns:
            y, of shape (outputs,) or (outputs, vectors), and the run's report.
        """
        if isinstance(x, np.ndarray) and (zeros := zeros_for_empty_batch(x)) is not None:
            y, report = self.multiply(manifest, product, zeros, injected, timeout, recorded=recorded)
            return y[:, :0], report
        wanted = Multiplication(manifest, product, x, timeout, injected)
        y, report = self._run(wanted, new_run(self.backend, manifest.label), recorded, floats)
        return self._deliver(manifest, y, report)

    def apply(self, manifest: Manifest, product: Product, x: Any, timeout: float, *, floats: bool) -> Any:
        """Give y as ``multiply`` does, but with no drill and no report, as ``@`` wants it.

        Nobody can see which workers took part, so a small product is first left to one of them.
        """
        self.require_open()
        if isinstance(x, np.ndarray) and (zeros := zeros_for_empty_batch(x)) is not None:
            return self.apply(manifest, product, zeros, timeout, floats=True)[:, :0]

        def run(matrix: Manifest, seconds: float) -> Finished:
            begun = new_run(self.backend, matrix.label)
            return self._run(Multiplication(matrix, product, x, seconds), begun, False, floats, brief=True)

        finished, view = None, self.views.view(manifest, manifest.steps(product)[0])
        if patience := patience_with_one(manifest, view, x, timeout):
            began = self._clock.monotonic()
            try:
                finished = run(self.views.on_one_worker(manifest), patience)
            except KofnError as error:
                _log.info("worker 0 did not give a small product by itself, so all are asked: %s", error)
                timeout = max(patience, timeout - (self._clock.monotonic() - began))
        return self._deliver(manifest, *(finished or run(manifest, timeout)))[0]

    def gram_matrix(self, manifest: Manifest, mask: Array, timeout: float, *, checked: bool) -> Array:
        """Compute the lower triangle of a few columns' Gram matrix, for a real matrix that is cut by rows."""

        def gram(x: Any) -> Array:
            y, _ = self.multiply(manifest, Product.GRAM, x, self.faults, timeout, recorded=False)
            return np.asarray(y)

        def challenge() -> tuple[Array, float]:
            if not checked:  # Any finite result passes this.
                return np.zeros(mask.sum()), 0.0
            w = away_from_zero(len(mask), self.backend.entropy.generator()) * mask
            return w[mask], float(w @ gram(w))

        return gram(ChosenColumns(mask, challenge, checked))

    def in_rows(
        self, manifest: Manifest, x: Array, timeout: float, take: Callable[[Iterator[Array]], T]
    ) -> T:
        """Compute Ax, and pass it to ``take`` a range of rows at a time, so that it need not fit memory.

        The last step of the iterator checks the whole. If a worker has changed its result, that raises, and
        ``take`` is called again. It must not give None.
        """
        self.require_open()
        wanted = Multiplication(manifest, manifest.choose(Product.AX), x, timeout, self.faults)
        begun = new_run(self.backend, manifest.label)
        taken, report = self._step(wanted, begun, take=lambda y: take(y.rows()))
        return cast("T", self._deliver(manifest, taken, report)[0])

    def multiply_once(self, one_off: OneOff) -> Finished:
        """Carry out a whole run, from its inputs to its product."""
        self.require_open()
        given = one_off.vector
        if not given.sparse and (zeros := zeros_for_empty_batch(given.source)) is not None:
            y, report = self.multiply_once(one_off._replace(vector=Vectors(zeros)))
            return y[:, :0], report
        floats = holds_floats(given.source)
        with self.backend.begin(one_off, self.progress) as run:
            if isinstance(run, Encoded):
                manifest, x, begun = run
                wanted = Multiplication(manifest, one_off.product, x, one_off.timeout, one_off.injected)
                run = self._run(wanted, begun, True, floats)
        y, report = run
        if floats:  # An execution reads x from a file, and so has gone by its values alone.
            report = replace(report, warnings=[own for own in report.warnings if own not in INTEGER_WARNINGS])
        return self._deliver(one_off.matrix if isinstance(one_off.matrix, Manifest) else None, y, report)

    def _new_id(self) -> str:
        return self.backend.id_prefix + keys.new_id(self._clock.time(), self.backend.entropy)

    def _deliver(self, manifest: Manifest | None, y: Any, report: Report) -> Finished:
        """Issue the report's warnings. That of lost digits is issued only once for each encoding."""
        _log.debug("%r", report)
        report = report.parted()
        for warning in report.warnings:
            if manifest and warning in LOST_DIGITS:
                if manifest.encoding.id in self._warned:
                    continue
                self._warned[manifest.encoding.id] = warning
            warn(warning)
        return y, report

    def _admitted(self, wanted: Multiplication) -> SparseProduct:
        """Refuse a sparse product that cannot be held. Where that is in doubt, a few of its columns tell."""
        manifest, product, B, timeout, _ = wanted
        require_floats(manifest.encoding.settings)
        product.require_fit(manifest.shape, B.shape)
        right, memory = SparseProduct.of(B, self.backend.store, manifest, product, PANEL_NNZ), free_memory()
        if not right.surely_fits(memory):
            sample, trial = right.sample(), new_run(self.backend, manifest.label)
            y, _ = self._step(Multiplication(manifest, product, sample, timeout), trial)
            found = np.bincount(y.indices, minlength=y.shape[1])
            right.require_room(right.most_nnz.sum() * np.mean(found / sample.most_nnz), memory)
        return right

    def _run(
        self, wanted: Multiplication, report: Report, recorded: bool, floats: bool, *, brief: bool = False
    ) -> Finished:
        """Carry out a product in one step or, for AᴴA x where one pass cannot give it, in two."""
        self.require_open()
        manifest, product, x, timeout, _ = wanted = wanted._replace(timeout=number("timeout", wanted.timeout))
        if not floats:
            report = with_integer_warning(report, self.backend.store, manifest, product, x)
        if isinstance(x, sp.csc_array):
            require_joined(manifest, product)
        if len(manifest.steps(product)) == 1:
            return self._step(wanted, report, recorded, brief=brief)
        deadline = self._clock.time() + timeout
        inner = wanted._replace(product=Product.AX)
        Ax, first = self._step(inner, replace(report, id=self._new_id()), brief=brief)
        x, timeout = as_vectors(Ax.conj(), "Ax"), max(0.0, deadline - self._clock.time())
        second = wanted._replace(product=Product.ATX, x=x, timeout=timeout)
        y, report = self._step(second, report, recorded, first, brief=brief)
        return y.conj(), report

    def warm(self, manifest: Manifest, timeout: float) -> None:
        """Have every worker load what it would multiply, for each product that has stripes of its own."""
        self.require_open()
        for product in manifest.products:
            if missing := self._load(manifest, product, number("timeout", timeout)):
                warn(f"workers {missing} have not loaded their shares of {manifest.label}; others will cover")

    def _load(self, manifest: Manifest, product: Product, timeout: float) -> list[int]:
        """Have the workers load their blocks, and give those that failed or did not finish in time."""
        view = self.views.view(manifest, product)
        history = self.backend.outlook(view.history, view.code)
        wanted = Multiplication(manifest, product, np.zeros(product.oriented(manifest.shape)[0]), timeout)
        job, sent = prepare(view, self._new_id(), wanted, history, self._clock)
        job = replace(job, spec=replace(job.spec, shape=(0, sent.shape[-1]), tiled=False, only_load=True))
        orders = Collector(view, job, lambda: sent).start()
        # Those that are known to be down, and that no order wakes, are not waited for.
        known = self.backend.outlook(WorkerHistory(), view.code)
        to_send = [order for order in orders if order.worker not in known.absent - known.asleep]
        with self.backend.connect(job, sent[..., :0, :], view.assignments, lambda order: ()) as channel:
            loaded = load_blocks(to_send, channel, self.progress, self._clock, job.deadline)
        missing = {order.worker for order in orders} - loaded
        view.history = replace(history, warm=history.warm | loaded, absent=history.absent - loaded | missing)
        return sorted(missing)

    def _step(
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
            return self._attempt(wanted, report, recorded, before, take, brief, job_id=self._new_id())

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
        """Do as ``_step`` says. A second attempt has a ``job_id`` of its own, and no worker adds its sums."""
        manifest, product, x, timeout, _ = wanted
        store, view = self.backend.store, self.views.view(manifest, product)
        history = self.backend.outlook(view.history, view.code)
        if not history.warm and (seconds := history.loading(view.share_bytes)) > _SHOWN_LOADING:
            with timed(report.stages, "load", self._clock):
                self._load(manifest, product, min(timeout, 3 * seconds))
            history = self.backend.outlook(view.history, view.code)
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
            with self.backend.connect(job, sent, view.assignments, collector.landing) as channel:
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


def _close(backend: Backend, unnamed: dict[str, Encoding], owner: int) -> None:
    if os.getpid() != owner:  # A forked child that exits must not take its parent's cluster along.
        return
    try:
        for encoding in list(unnamed.values()):
            _remove_quietly(backend.store, encoding.root)
    finally:
        backend.close()


def _remove_quietly(store: Store, folder: str) -> None:
    try:
        store.delete(folder)
    except KofnError as error:
        _log.warning("could not remove %s: %s", store.uri(folder), error)
