"""An open backend, which a cluster and its matrices share, and the products that they ask of it."""

import logging
import os
from collections.abc import Callable, Iterator
from threading import Thread
from typing import Any, TypeVar, cast
from weakref import finalize

import numpy as np
from msgspec.structs import replace

from kofn._types import Array
from kofn.backends.backend import Backend, Encoded, Finished, OneOff, new_run
from kofn.backends.inputs.vectors import Vectors, zeros_for_empty_batch
from kofn.backends.journal import Journal
from kofn.backends.progress import Progress
from kofn.backends.runner import Runner
from kofn.coding.floating import away_from_zero
from kofn.errors import InputError, KofnError, warn
from kofn.formats.arrays import holds_floats
from kofn.pipeline.decode.assemble import LOST_DIGITS
from kofn.pipeline.model.arguments import number
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.manifest import Encoding, Manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import INTEGER_WARNINGS, Report
from kofn.pipeline.product.operands import ChosenColumns, Multiplication
from kofn.pipeline.product.views import DecoderViews
from kofn.pipeline.schedule.small_products import patience_with_one
from kofn.storage.store import Store

T = TypeVar("T")

_log = logging.getLogger(__name__)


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
        self.views = DecoderViews(backend.store, backend.entropy)
        self._runner = Runner(backend, self.views, progress)
        self._clock = backend.clock
        self._unnamed: dict[str, Encoding] = {}
        self._warned: dict[str, str] = {}  # By encoding, of lost digits.
        self._pid = os.getpid()
        self._finalizer = finalize(self, _close, backend, self._unnamed, self._pid)

    def close(self) -> None:
        self._finalizer()

    def report_to(self, progress: Progress, journal: Journal) -> None:
        """Tell another ``progress`` of all later work, and keep a PCA's steps in another ``journal``."""
        self.progress = self._runner.progress = progress
        self.journal = journal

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
        self.require_open()
        wanted = Multiplication(manifest, product, x, timeout, injected)
        y, report = self._runner.run(wanted, new_run(self.backend, manifest.label), recorded, floats)
        return self._deliver(manifest, y, report)

    def apply(self, manifest: Manifest, product: Product, x: Any, timeout: float, *, floats: bool) -> Any:
        """Give y as ``multiply`` does, but with no drill and no report, as ``@`` wants it.

        Nobody can see which workers took part, so a small product is first left to one of them.
        """
        self.require_open()
        if isinstance(x, np.ndarray) and (zeros := zeros_for_empty_batch(x)) is not None:
            return self.apply(manifest, product, zeros, timeout, floats=True)[:, :0]

        def run(matrix: Manifest, seconds: float) -> Finished:
            self.require_open()  # Another thread may have closed it.
            wanted, begun = Multiplication(matrix, product, x, seconds), new_run(self.backend, matrix.label)
            return self._runner.run(wanted, begun, False, floats, brief=True)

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
        taken, report = self._runner.step(wanted, begun, take=lambda y: take(y.rows()))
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
                self.require_open()
                manifest, x, begun = run
                wanted = Multiplication(manifest, one_off.product, x, one_off.timeout, one_off.injected)
                run = self._runner.run(wanted, begun, True, floats)
        y, report = run
        if floats:  # An execution reads x from a file, and so has gone by its values alone.
            report = replace(report, warnings=[own for own in report.warnings if own not in INTEGER_WARNINGS])
        return self._deliver(one_off.matrix if isinstance(one_off.matrix, Manifest) else None, y, report)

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

    def warm(self, manifest: Manifest, timeout: float) -> None:
        """Have every worker load what it would multiply, for each product that has stripes of its own."""
        self.require_open()
        for product in manifest.products:
            if missing := self._runner.load(manifest, product, number("timeout", timeout)):
                warn(f"workers {missing} have not loaded their shares of {manifest.label}; others will cover")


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
