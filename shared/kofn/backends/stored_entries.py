"""Reading the entries of an encoded matrix back, which only a caller can: it reads every party's shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._types import CSR, Array
from kofn.backends.session import Session
from kofn.coding import shamir
from kofn.kernels.residues import NUMBER, ResidueMatrix, Residues, lanes
from kofn.pipeline.model.manifest import Manifest, Stripe, StripeKey, load_secret
from kofn.pipeline.model.pieces import seen_by
from kofn.pipeline.model.products import Product
from kofn.pipeline.schemes.choice import stored_scheme
from kofn.pipeline.worker.blocks import load_pieces
from kofn.storage import keys
from kofn.storage.store import Store

_DENSE_AT_ONCE = 1 << 22  # Entries.


class Rectangle(NamedTuple):
    """Some rows and columns of a matrix as a separate CSR or CSC array, and where the first of each lies."""

    matrix: Any
    row: int
    column: int

    @property
    def rows(self) -> slice:
        return slice(self.row, self.row + self.matrix.shape[0])

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + self.matrix.shape[1])


def rectangles(
    session: Session, manifest: Manifest, timeout: float
) -> tuple[int, Callable[[int], Rectangle]]:
    """Give the number of some rectangles that cover a real matrix, and a function that reads each.

    Plain pieces and Shamir shares are read from the store. Coded blocks give their entries through products.
    """
    if stored_scheme(manifest).has_readable_pieces:
        stripes = manifest.stripes_for(Product.AX)
        return len(stripes), lambda number: _read(session.backend.store, manifest, stripes[number])
    product = min(manifest.products, key=lambda own: own.oriented(manifest.shape)[0])
    inputs, outputs = product.oriented(manifest.shape)
    starts = range(0, inputs, max(1, _DENSE_AT_ONCE // (inputs + outputs)))

    def multiply(number: int) -> Rectangle:
        start = starts[number]
        units = np.eye(inputs, min(starts.step, inputs - start), -start)
        part = sp.csc_array(session.apply(manifest, product, units, timeout, floats=True))
        return Rectangle(part, 0, start) if product is Product.AX else Rectangle(part.T, start, 0)

    return len(starts), multiply


def has_plain_rows(manifest: Manifest) -> bool:
    """Tell whether the ``rectangles`` are whole rows of real values, in order, as workers multiply them."""
    is_by_rows = manifest.served_by(Product.AX) is Product.AX and not manifest.is_complex
    return is_by_rows and len(manifest.steps(Product.GRAM)) == 1


def _read(store: Store, manifest: Manifest, stripe: Stripe) -> Rectangle:
    encoding, code, pieces = manifest.encoding, manifest.encoding.code, stripe.pieces
    assert pieces is not None

    def load(party: int | None) -> Any:
        key, run = (
            keys.pieces(encoding.folder(stripe.label), party),
            (pieces.first, pieces.first + len(pieces.nnz)),
        )
        return load_pieces(store, key, stripe if party is None else seen_by(party, stripe), run).matrix()

    if code.parties and code.parties.hides_values:
        S = _interpolated([load(party) for party in range(code.parties.colluders + 1)], Residues(code.primes))
    else:
        S = load(None)
    if code.exact:
        S = S.with_values(S.data.astype(float)) if isinstance(S, ResidueMatrix) else S
        exponents = load_secret(store, encoding.secret(stripe.label), StripeKey).exponents * pieces.is_scaled
        S.data = np.ldexp(S.data, np.repeat(exponents, np.diff(S.indptr)))
    S.data = np.require(S.data, requirements="W")
    row, column = stripe.product.oriented((stripe.inputs[0], stripe.outputs[0]))
    return Rectangle(S if stripe.product is Product.AX else S.T, row, column)


def _interpolated(shares: list[Any], residues: Residues) -> CSR:
    """Give the integers that the first parties' shares of a stripe stand for."""
    is_dense = isinstance(shares[0], np.ndarray)
    total: Array = np.zeros(shares[0].size, residues.entry)
    for share, weight in zip(shares, shamir.weights(tuple(range(len(shares))), residues.primes), strict=True):
        residues.add_multiple(total, share if is_dense else share.data, weight)
    # An entry has 49 bits with its sign, so two primes tell it. The second pair of lanes is a digit of 0.
    numbers: Array = np.zeros(len(total), NUMBER)
    lanes(numbers)[:, :2] = lanes(total)[:, :2]
    values = Residues(2).join(numbers[:, None, None], np.zeros(len(total), int), np.zeros(1, int), 1)[:, 0]
    return sp.csr_array(values.reshape(shares[0].shape) if is_dense else shares[0].with_values(values))
