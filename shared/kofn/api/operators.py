"""An encoded matrix and its transpose behave like scipy's linear operators and sparse arrays."""

from collections.abc import Iterable, Mapping
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from kofn._types import CSC, Array
from kofn.api import sums
from kofn.api.handle import Handle
from kofn.api.run import Run
from kofn.backends.inputs.vectors import Vectors, admit_dense, in_order, is_sparse_batch
from kofn.backends.session import Session
from kofn.coding.sparse import major_range
from kofn.errors import DeadlineExceeded, InputError
from kofn.formats.arrays import as_matrix, as_numbers, as_vectors, holds_floats
from kofn.pipeline.model.arguments import number
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.products import Product

if TYPE_CHECKING:
    LinearOperator = Any
else:
    from scipy.sparse.linalg import LinearOperator

_LEAST_STEP = 1 << 19  # Entries of a dense product with a sparse batch that are filled at a time.
_MOST_STEPS = 16


class Operator(LinearOperator):  # type: ignore[misc]
    """A, Aᵀ or the conjugate of either, as a scipy ``LinearOperator``.

    Its products run on the cluster, and only ``multiply`` records them. In its methods, (p, q) is the
    operator's own shape.
    """

    def __init__(self, handle: Handle, *, transposed: bool = False, conjugated: bool = False) -> None:
        manifest = handle.manifest
        shape = manifest.shape[::-1] if transposed else manifest.shape
        super().__init__(np.dtype(complex if manifest.is_complex else float), shape)
        self._handle = handle
        self._transposed = transposed
        self._conjugated = conjugated and manifest.is_complex

    @property
    def timeout(self) -> float:
        """The seconds that a product may take, 900 at first. ``M`` and ``M.T`` share it."""
        return self._handle.timeout

    @timeout.setter
    def timeout(self, seconds: float) -> None:
        self._handle.timeout = number("timeout", seconds)

    @property
    def nnz(self) -> int:
        """The number of nonzeros in the matrix itself, before coding."""
        return self._manifest.nnz

    def diagonal(self, k: int = 0) -> Array:
        """Return the min(p, q) entries of the main diagonal. No other is stored, so ``k`` must be 0.

        >>> cluster.encode([[1, 2, 0], [0, 3, 4]]).diagonal()
        array([1., 3.])
        """
        if k != 0:
            raise InputError(
                f"an encoded matrix keeps only its main diagonal, number 0, and not number {k!r}: "
                "take that from the matrix before it is encoded"
            )
        diagonal = sums.diagonal(self._handle)
        sums.watch_integers(self._handle, lambda margins: abs(diagonal).max(initial=0))
        return self._conjugate(diagonal)

    def trace(self, offset: int = 0) -> Any:
        """Sum the main diagonal. No other is stored, so ``offset`` must be 0.

        >>> print(cluster.encode([[1, 2, 0], [0, 3, 4]]).trace())
        4.0
        """
        diagonal = self.diagonal(offset)
        sums.watch_integers(self._handle, lambda margins: abs(diagonal).sum())
        return diagonal.sum()

    def sum(self, axis: Any = None, dtype: Any = None, out: Array | None = None) -> Any:
        """Sum the entries. This takes no product, because the sums were stored at encoding.

        Args:
            axis: 0 to sum each column, 1 to sum each row, or None to sum everything.
            dtype: The type to convert the result to.
            out: An array of the result's shape to write it into.

        Returns:
            An array of shape (q,) for axis 0 or (p,) for axis 1, or else a scalar.

        >>> M = cluster.encode([[1, 2, 0], [0, 3, 4]])
        >>> print(M.sum(axis=0), M.sum(axis=1), M.sum())
        [1. 5. 4.] [3. 7.] 10.0
        """
        axes = sums.axes_of(axis)
        sums.watch_integers(self._handle, partial(sums.magnitudes, self._stored(axes)))
        return sums.delivered(self._sums(axes), dtype, out)

    def mean(self, axis: Any = None, dtype: Any = None, out: Array | None = None) -> Any:
        """Average the entries, zeros included. The arguments and the result's shape are as for ``sum``.

        >>> cluster.encode([[1, 2, 0], [0, 3, 4]]).mean(axis=0)
        array([0.5, 2.5, 2. ])
        """
        axes = sums.axes_of(axis)
        count = prod(self.shape[each] for each in axes)
        if count == 0:
            raise InputError(f"a matrix of shape {self.shape} has no entries to average for axis={axis}")
        return sums.delivered(np.asarray(self._sums(axes) / count), dtype, out)

    def var(self, axis: Any = None, dtype: Any = None, out: Array | None = None, ddof: float = 0) -> Any:
        """Give the variance of the entries, zeros included. It stays accurate beside a large mean.

        The sum of the squared deviations is divided by the number of entries less ``ddof``. The other
        arguments and the result's shape are as for ``sum``.

        >>> cluster.encode([[1, 2, 0], [0, 3, 4]]).var(axis=0)
        array([0.25, 0.25, 4.  ])
        """
        axes = sums.axes_of(axis)
        count = prod(self.shape[each] for each in axes)
        if count <= number("ddof", ddof):
            raise InputError(f"axis={axis} has {count} entries, too few for a variance with ddof={ddof}")
        deviations = sums.squared_deviations(self._handle, self._stored(axes))
        return sums.delivered(np.asarray(deviations / (count - ddof)), dtype, out)

    def labels(self, axis: int) -> Array | None:
        """Give the input's names for the rows (``axis`` 0) or the columns (1) as an array, or else None.

        >>> print(cluster.encode(np.eye(2)).labels(0))
        None
        """
        if len(axes := self._stored(sums.axes_of(axis))) != 1:
            raise InputError(f"axis must be 0 for the rows or 1 for the columns, not {axis!r}")
        names = self._handle.labels(axes[0])
        return None if names is None else np.fromiter(iter(names), object)

    def dot(self, x: Any) -> Any:
        """Compute ``M @ x``.

        Args:
            x: A vector of shape (q,), a dense or sparse batch of shape (q, m), a scalar or an operator.

        Returns:
            A dense array of shape (p,) or (p, m). For a scalar or an operator, another operator.

        >>> M = cluster.encode([[1, 2], [0, 3]], scheme="hedged")
        >>> M.T.dot([1, 1])
        array([1., 5.])
        """
        if is_sparse_batch(x):
            return self._times_sparse(x)
        return self._matmat(self._fitting(x)) if _is_array(x) else super().dot(x)

    def matvec(self, x: Any) -> Any:
        """Compute ``M @ x``, of shape (p,) or (p, 1), for one vector of shape (q,) or (q, 1).

        >>> cluster.encode([[1, 2], [0, 3]], scheme="hedged", product="Ax").matvec([1, 1])
        array([3., 3.])
        """
        return super().matvec(self._fitting(x))

    def matmat(self, X: Any) -> Any:
        """Compute the dense p × m ``M @ X`` for a q × m batch, in a single product unless X is sparse.

        >>> cluster.encode([[1, 2]], scheme="hedged", product="Ax").matmat([[1, 0], [1, 2]])
        array([[3., 4.]])
        """
        return self._times_sparse(X) if is_sparse_batch(X) else super().matmat(self._fitting(X))

    def rmatvec(self, x: Any) -> Any:
        """Compute ``M.H @ x``, with the conjugate transpose, for one vector of shape (p,) or (p, 1).

        >>> cluster.encode([[1 + 2j], [3]], scheme="hedged").rmatvec([1, 1])
        array([4.-2.j])
        """
        return super().rmatvec(self._transpose()._fitting(x))

    def rmatmat(self, X: Any) -> Any:
        """Compute the dense q × m ``M.H @ X``, with the conjugate transpose, for a dense or sparse p × m X.

        >>> cluster.encode([[1], [2]], scheme="hedged").rmatmat([[1, 0], [1, 2]])
        array([[3., 4.]])
        """
        return self._adjoint().matmat(X)

    def multiply(
        self,
        x: Any,
        *,
        product: str | None = None,
        sparse: bool = False,
        slow: Mapping[int, float] | None = None,
        fail: Iterable[int] | None = None,
        corrupt: Iterable[int] | None = None,
        timeout: float | None = None,
    ) -> Run:
        """Compute a product, and record the run.

        Args:
            x: A vector of length t for Aᵀx and r otherwise, or a batch with m such vectors as its columns.
            product: "ATx", "Ax" or "gram", for AᴴA x. By default Aᵀx, or Ax if it was encoded for that.
                ``M.T`` and ``M.H`` give only their own product, as ``@`` does.
            sparse: Treat ``x`` as a sparse matrix B, send it so, and give the product as a sparse array.
            slow: Workers to delay, each with its delay in seconds. This and the next two inject faults.
            fail: Workers to kill.
            corrupt: Workers that are to give a wrong result.
            timeout: Seconds to wait for enough results. By default ``self.timeout``.

        Returns:
            The run. Its ``y`` has shape (r,) or (r, m) for Aᵀx, and (t,) or (t, m) for Ax.

        >>> M = cluster.encode(np.diag([1, 2, 3]), workers=3, stragglers=1, scheme="hedged")
        >>> run = M.multiply([1, 1, 1], fail=[0])
        >>> run.y, 0 in run.used
        (array([1., 2., 3.]), False)
        >>> M.multiply([[0, 1], [0, 0], [2, 0]], sparse=True).y.nnz
        2
        >>> M.T.multiply([1, 0, 1]).y
        array([1., 0., 3.])
        """
        self._handle.require_open()
        timeout = self.timeout if timeout is None else timeout
        injected = InjectedFaults.of(self._manifest.encoding.settings.workers, slow, fail, corrupt)
        wanted, floats = self._chosen(product), holds_floats(x)
        x = Vectors.of(x, sparse).in_memory(self._manifest.shape, wanted, self._handle.labels)
        x = x.conj() if self._conjugated else x
        y, report = self._session.multiply(
            self._manifest, wanted, x, injected, timeout, recorded=True, floats=floats
        )
        return Run(y.conj() if self._conjugated else y, report)

    def __rmul__(self, x: Any) -> Any:
        """Compute ``x * M`` or ``x @ M``. x is checked first, as scipy would ignore a masked array's mask."""
        if hasattr(x, "tocsr") and is_sparse_batch(x.T):
            return self._transpose()._times_sparse(x.T, on_the_left=True).T
        if hasattr(x, "iloc"):
            x = in_order(x.T, self._handle.labels, self._product.axes[1]).T
        return super().__rmul__(_checked(x) if _is_array(x) else x)

    @property
    def _session(self) -> Session:
        return self._handle.session

    @property
    def _manifest(self) -> Manifest:
        return self._handle.manifest

    @property
    def _product(self) -> Product:
        return Product.along(0 if self._transposed else 1)

    def _chosen(self, product: str | None) -> Product:
        """Give the product that ``multiply`` is to compute."""
        if product is not None and Product.named(product) is not self._product:
            raise InputError(
                f"this operator gives only the product {self._product}: leave out product, or call "
                f"multiply(x, product={product!r}) on the matrix itself"
            )
        return self._manifest.choose(self._product)

    def _sums(self, axes: tuple[int, ...]) -> Array:
        return self._conjugate(sums.sums(self._handle, self._stored(axes)))

    def _stored(self, axes: tuple[int, ...]) -> tuple[int, ...]:
        """The axes of A itself that these axes of the operator are."""
        return tuple(1 - axis for axis in axes) if self._transposed else axes

    def _conjugate(self, values: Array) -> Array:
        return np.asarray(values.conj()) if self._conjugated else values

    def _fitting(self, x: Any) -> Array:
        vectors = _checked(in_order(x, self._handle.labels, self._product.axes[0]))
        self._product.require_fit(self._manifest.shape, vectors.shape)
        return vectors

    def _times(self, x: Array | CSC, timeout: float, *, floats: bool) -> Any:
        self._handle.require_open()
        product = self._manifest.choose(self._product)
        x = x.conj() if self._conjugated else x
        y = self._session.apply(self._manifest, product, x, timeout, floats=floats)
        return y.conj() if self._conjugated else y

    def _times_sparse(self, B: Any, *, on_the_left: bool = False) -> Array:
        """Fill a dense product a few columns of a sparse B at a time, all within one timeout.

        ``on_the_left`` says that the user wrote ``D @ M``, where D is the transpose of B.
        """
        self._handle.require_open()
        manifest, clock, floats = self._manifest, self._session.backend.clock, holds_floats(B)
        deadline = clock.monotonic() + self.timeout
        manifest.choose(self._product).require_fit(manifest.shape, B.shape)
        (outputs, inputs), width = self.shape, B.shape[1]
        dtype = complex if manifest.is_complex or B.dtype.kind == "c" else float
        admit_dense(outputs, width, dtype, on_the_left=on_the_left)
        B, y = as_matrix(B, "B"), np.zeros((outputs, width), dtype)

        # Exact arithmetic and sums have no sparse product, so there the columns of B are made dense too.
        is_dense = manifest.encoding.code.exact or manifest.is_summed(self._product)
        each = max(1, outputs, 3 * inputs if is_dense else 0)
        step = max(1, max(_LEAST_STEP, y.size // _MOST_STEPS) // each)
        for start in range(0, width, step):
            columns = major_range(B, start, min(width, start + step))
            if not (columns.nnz or manifest.encoding.settings.hide):  # A gap would show the zeros.
                continue
            if (seconds := deadline - clock.monotonic()) <= 0:
                progress = f"{start:,} of the {width:,} columns came within {self.timeout:.3g} s"
                raise DeadlineExceeded(f"{progress}. Raise the timeout")
            part = self._times(columns.toarray(order="C") if is_dense else columns, seconds, floats=floats)
            y[:, start : start + step] = part if is_dense else part.toarray()
        return y

    def _matmat(self, x: Any) -> Any:
        return self._times(as_vectors(x), self.timeout, floats=holds_floats(x))

    def _rmatmat(self, x: Any) -> Any:
        return self._adjoint()._matmat(x)

    _matvec = _matmat
    _rmatvec = _rmatmat

    def _transpose(self) -> "Operator":
        return Operator(self._handle, transposed=not self._transposed, conjugated=self._conjugated)

    def _adjoint(self) -> "Operator":
        return Operator(self._handle, transposed=not self._transposed, conjugated=not self._conjugated)

    def __repr__(self) -> str:
        changes = {"conjugate": self._conjugated, "transpose": self._transposed}
        words = " ".join(word for word, applies in changes.items() if applies)
        return f"<{f'the {words} of ' if words else ''}{self._manifest.label}, coded by kofn>"


class Gram(LinearOperator):  # type: ignore[misc]
    """AᴴA for an encoded t × r matrix A, as a Hermitian r × r operator. ``CodedMatrix.gram`` gives one."""

    def __init__(self, handle: Handle) -> None:
        manifest = handle.manifest
        super().__init__(np.dtype(complex if manifest.is_complex else float), (manifest.shape[1],) * 2)
        self._handle = handle

    def dot(self, x: Any) -> Any:
        """``G @ x`` for a vector or a batch. With a scalar or an operator, it gives an operator."""
        return self._matmat(x) if _is_array(x) else super().dot(x)

    def _matmat(self, x: Any) -> Any:
        handle = self._handle
        handle.require_open()
        product, floats = handle.manifest.choose(Product.GRAM), holds_floats(x)
        x = Vectors(x).in_memory(handle.manifest.shape, product, handle.labels)
        return handle.session.apply(handle.manifest, product, x, handle.timeout, floats=floats)

    def matvec(self, x: Any) -> Any:
        """``G @ x`` for one vector."""
        return super().matvec(in_order(x, self._handle.labels, 1))

    def matmat(self, X: Any) -> Any:
        """``G @ X`` for a batch."""
        return super().matmat(in_order(X, self._handle.labels, 1))

    _matvec, rmatvec, rmatmat = _matmat, matvec, matmat

    def _adjoint(self) -> "Gram":
        return self

    def __repr__(self) -> str:
        return f"<the Gram matrix of {self._handle.manifest.label}, coded by kofn>"


def _is_array(x: Any) -> bool:
    return not (hasattr(x, "matvec") or np.isscalar(x))


def _checked(x: Any) -> Array:
    """A plain array passes as it is: its values are checked later, and a batch is slow to scan."""
    return x if type(x) is np.ndarray and x.ndim in (1, 2) else as_numbers(x)
