"""An encoded matrix, which gives recorded products and shows what its workers hold."""

from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import groupby
from os import PathLike
from typing import Any, Self

import scipy.sparse as sp

from kofn._types import CSR
from kofn.api.handle import Handle
from kofn.api.operators import Gram, Operator
from kofn.backends.session import Session
from kofn.errors import InputError, notes_and_warnings
from kofn.formats.origin import fingerprints
from kofn.kernels.residues import ResidueMatrix, as_int64
from kofn.pipeline.decode.decoder_view import DecoderView
from kofn.pipeline.encode.caveats import Hiding, Privacy, caveats
from kofn.pipeline.encode.transforms import describe_transforms
from kofn.pipeline.model.arguments import whole
from kofn.pipeline.model.code import Code
from kofn.pipeline.model.manifest import Manifest, measured
from kofn.pipeline.model.messages import JobSpec
from kofn.pipeline.model.products import Product
from kofn.pipeline.worker.block_cache import BlockCache


class CodedMatrix(Operator):
    """A t × r matrix A that is stored as one coded block for each worker.

    ``Cluster.encode`` and ``Cluster.open`` return one.
    ``M.T @ x`` and ``M @ x`` are products on the cluster, so scipy's solvers work on ``M`` unchanged.
    A matrix with a name can be pickled, and then opens again in the other process.

    >>> import pickle
    >>> M = cluster.encode([[1, 2], [0, 3]], name="small")
    >>> with pickle.loads(pickle.dumps(M)) as again:
    ...     again.diagonal()
    array([1., 3.])
    >>> cluster.remove("small")
    """

    def __init__(self, session: Session, manifest: Manifest, assumed: Sequence[str] = ()) -> None:
        super().__init__(Handle(session, manifest))
        self._assumed = list(assumed)

    @property
    def name(self) -> str | None:
        """The name under which the matrix is stored, or None if it has none."""
        return self._manifest.encoding.settings.name

    @property
    def code(self) -> Code:
        """The code that the matrix was encoded with: its scheme, its workers and its generator matrix."""
        return self._manifest.encoding.code

    @property
    def product(self) -> str:
        """What the matrix was encoded for: "ATx", "Ax" or "both"."""
        return self._manifest.encoding.settings.product

    @property
    def block_nnz(self) -> list[int]:
        """A list of n counts: for each worker, the nonzeros of ``block(worker)``."""
        view = self._view(None)
        return [view.assignments.assignment(view.holdings(i)).nnz for i in range(self.code.workers)]

    @property
    def gram(self) -> Gram:
        """AᴴA as an r × r ``LinearOperator``, for least squares, ridge regression and PCA.

        It is one pass over a hedged matrix that is cut by rows, and two products otherwise.

        >>> M = cluster.encode([[1, 2], [0, 3]], scheme="hedged", product="Ax")
        >>> M.gram @ np.array([1.0, 0.0])
        array([1., 2.])
        """
        return Gram(self._handle)

    @property
    def stored_bytes(self) -> int:
        """The bytes that the matrix takes in the store: its blocks, keys, checks, margins and labels."""
        return measured(self._session.backend.store, self._manifest).stored_bytes

    @property
    def privacy(self) -> Privacy | Hiding | None:
        """What ``privacy`` or ``hide`` keeps from the workers, or None if they see everything."""
        return Privacy.of(self._manifest) or Hiding.of(self._manifest)

    def block(self, worker: int, *, product: str | None = None) -> CSR:
        """Load the coded block that one worker holds. Its product with x is that worker's result.

        In the hedged scheme its rows are columns of A: the worker's share, and then the pieces that it is
        the first to cover. In exact arithmetic it holds integers, and twice the rows if A is complex. Those
        that are coded, masked or Shamir shares are given modulo (2²⁹ − 3)(2²⁹ − 33), the product of the first
        two primes.

        Args:
            worker: The worker's number, from 0 to n − 1.
            product: "ATx" or "Ax", with the same default as in ``multiply``.

        Returns:
            A CSR array with one column for each entry of x: t for Aᵀx, and r for Ax.

        >>> M = cluster.encode(np.diag([1, 2, 3, 4]), workers=2, stragglers=0, scheme="hedged")
        >>> M.block(1).toarray()
        array([[0., 0., 3., 0.],
               [0., 0., 0., 4.]])
        """
        self._handle.require_open()
        if whole("worker", worker, 0) >= self.code.workers:
            raise InputError(f"there is no worker {worker}: they are 0 to {self.code.workers - 1}")

        view = self._view(product)
        places, held = list(view.places_by_party), view.holdings(worker)
        spec = JobSpec(self._manifest.encoding.id, view.places, (0, 0), "<f8", 0.0, False, by_party=places)
        sources = BlockCache(worker, view.store).named_by(held, spec.of_party(held.party), 0)

        def load(number: int) -> CSR:
            parts = [_in_scipy(source.load().matrix()) for source in sources.get(number, [])]
            top, bottom = view.stripes[number].inputs
            return sp.vstack(parts, format="csr") if parts else sp.csr_array((0, bottom - top))

        row_panels = groupby(range(len(view.stripes)), key=lambda number: view.stripes[number].inputs)
        stacks = [sp.vstack(list(map(load, numbers)), format="csr") for _, numbers in row_panels]
        block: CSR = stacks[0] if len(stacks) == 1 else sp.block_diag(stacks, format="csr")
        block.sort_indices()
        return block

    def came_from(self, path: str | PathLike[str]) -> bool:
        """Tell whether the matrix was read from this file, under any name and by any process.

        A folder's shards and name files count, and so does a file that has since been edited or renamed.

        >>> np.save("A.npy", np.eye(2))
        >>> cluster.encode("A.npy").came_from("./A.npy")
        True
        """
        return not fingerprints([path]).isdisjoint(self._manifest.origin)

    def warm(self) -> None:
        """Have every worker load its share now, all at once, so that the next product need not wait for that.

        The cluster's ``Progress`` sees it as the stage "loading". A warning names the workers that fail.

        >>> cluster.encode(np.eye(2), scheme="hedged").warm()
        """
        self._handle.require_open()
        self._session.warm(self._manifest, self.timeout)

    def close(self) -> None:
        """Free what is held for this matrix now. An unnamed one is removed; a named one can be opened again.

        An unnamed matrix is also removed when the last reference to it, or to its transpose, goes.

        >>> M = cluster.encode(np.eye(2))
        >>> M.close()
        >>> M.T @ np.ones(2)
        Traceback (most recent call last):
        kofn.errors.InputError: a 2 × 2 matrix has been closed: encode it again
        """
        self._handle.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def summary(self) -> dict[str, Any]:
        """Describe the matrix as JSON values: its settings, shape, workers' loads, notes and warnings.

        >>> summary = cluster.encode(np.eye(20), workers=6, stragglers=2).summary()
        >>> summary["shape"], summary["nnz"], summary["threshold"]
        ([20, 20], 20, 4)
        """
        settings = self._manifest.encoding.settings
        done = describe_transforms(settings, is_single=self._manifest.is_single)
        notes, doubts = notes_and_warnings(self._assumed)
        return {
            **settings.arguments,
            "shape": list(self._manifest.shape),
            "nnz": self.nnz,
            "complex": self._manifest.is_complex,
            "created": datetime.fromtimestamp(self._manifest.created, UTC).isoformat(timespec="seconds"),
            **self.code._facts(),
            "stripes": len(self._manifest.stripes),
            "block_nnz": self.block_nnz,
            "share_nnz": self._view(None).share_nnz(),
            "stored_bytes": self.stored_bytes,
            "protection": privacy._asdict() if (privacy := self.privacy) else None,
            "notes": notes + done + ([str(privacy)] if privacy else []),
            "warnings": doubts + caveats(self._manifest) + self._session.lost_digits(self._manifest.encoding),
        }

    def _chosen(self, product: str | None) -> Product:
        return self._manifest.choose(product)

    def _view(self, product: str | None) -> DecoderView:
        """Give the decoder's view of the stripes that serve ``product``."""
        return self._session.views.view(self._manifest, self._manifest.served_by(self._chosen(product)))

    def __repr__(self) -> str:
        code, (rows, columns) = self.code, self.shape
        load = f"heaviest block {max(self.block_nnz):,} nonzeros"
        if shares := self._view(None).share_nnz():
            load = f"heaviest share {max(shares):,} nonzeros, or {max(self.block_nnz):,} with what it covers"
        return (
            f"<CodedMatrix {f'@{self.name}: ' if self.name else ''}{rows:,} × {columns:,} {self.dtype}, "
            f"{self.nnz:,} nonzeros, for {self.product}; {code.scheme}, {code.recovery}; {load}"
            f"{f'; {self.privacy}' if self.privacy else ''}>"
        )


def _in_scipy(block: Any) -> CSR:
    """Copy a loaded block to a CSR array."""
    if isinstance(block, ResidueMatrix):
        block = block.with_values(as_int64(block.data))
    return sp.csr_array(as_int64(block) if block.dtype.kind == "V" else block, copy=True)
