"""The encoder: it codes each stripe, and then publishes the manifest by which the matrix opens."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from kofn._surroundings import SYSTEM_CLOCK, SYSTEM_ENTROPY, Clock, Entropy
from kofn.coding.digits import is_whole, largest_integer
from kofn.errors import DamagedRecord, NotFound
from kofn.pipeline.encode import partial_sums, row_and_column_sums
from kofn.pipeline.model.manifest import Encoding, Manifest, Stripe, measured, open_manifest
from kofn.pipeline.model.stripe_data import MatrixInfo, StripeData
from kofn.pipeline.schemes.choice import scheme_of
from kofn.storage import keys, records
from kofn.storage.parallel import in_parallel
from kofn.storage.store import Store


class Coded(Struct, frozen=True):
    """What one part of an encoding has stored."""

    stripes: list[Stripe]
    sums: str
    """The name of the partial sums of all these stripes."""


def encode_part(
    store: Store,
    encoding: Encoding,
    shape: tuple[int, int],
    cuts: Iterable[tuple[StripeData, Entropy]],
    part: int,
) -> Coded:
    """Code some stripes, each with the source of its secrets, and add up their partial sums."""
    stripes = [_encode_stripe(store, encoding, entropy, data) for data, entropy in cuts]
    names = [stripe.label for stripe in stripes]
    if len(names) == 1:
        return Coded(stripes, names[0])
    partial_sums.merge(store, encoding, shape, names, f"part-{part}")
    return Coded(stripes, f"part-{part}")


def encode_stripes(
    store: Store,
    encoding: Encoding,
    stripes: Iterable[StripeData],
    threads: int = 1,
    entropy: Entropy = SYSTEM_ENTROPY,
) -> list[Stripe]:
    """Code and store some stripes, and give their entries for the manifest. Every backend encodes so.

    Args:
        store: Where the blocks and the decoder's records go.
        encoding: The code and the settings.
        stripes: The stripes to code, each an (inputs, outputs) part of A or of its transpose.
        threads: How many stripes to code at a time. With more than one, the next is made meanwhile.
        entropy: The source of the masks and of the Freivalds vectors.
    """
    return list(in_parallel(partial(_encode_stripe, store, encoding, entropy), stripes, threads))


def _encode_stripe(store: Store, encoding: Encoding, entropy: Entropy, data: StripeData) -> Stripe:
    """Code one stripe and store its blocks."""
    A, label = data.columns, f"{data.product}-{data.top}-{data.start}"
    inputs, outputs = (data.top, data.top + int(A.shape[0])), (data.start, data.start + int(A.shape[1]))
    longest = int(np.diff(A.indptr).max(initial=0))
    entry = Stripe(label, data.product, inputs, outputs, 0, longest, slack=0.0, block_nnz=[], block_bytes=[])
    entry, exponents, sums = scheme_of(encoding.code).encode_stripe(store, encoding, entry, data, entropy)
    if encoding.settings.name:  # Publishing it will wait until all its stripes are safe from a power cut.
        store.begin_flush(encoding.folder(label))
    # The stripes of either product cover the matrix.
    is_second = data.product in encoding.settings.products[1:]
    margins = {} if is_second else row_and_column_sums.of_stripe(data)
    partial_sums.save(store, encoding, label, {**sums, **margins})
    if encoding.code.exact and is_whole(A.data):
        entry = replace(entry, integers="exact" if exponents.max(initial=0) <= 0 else "beyond")
    return replace(entry, nnz=int(A.nnz), largest_integer=largest_integer(A.data))


def describe(
    encoding: Encoding,
    info: MatrixInfo,
    stripes: list[Stripe],
    clock: Clock = SYSTEM_CLOCK,
    origin: Iterable[str] = (),
) -> Manifest:
    """Make the manifest of a matrix whose stripes have all been coded."""
    return Manifest(
        encoding=encoding,
        shape=info.shape,
        nnz=sum(stripe.nnz or 0 for stripe in stripes if stripe.product == stripes[0].product),
        is_complex=info.is_complex,
        symmetry=info.symmetry,
        stripes=stripes,
        created=clock.time(),
        version=records.VERSION,
        is_single=info.is_single,
        origin=sorted(origin),
        dropped_columns=info.dropped_columns,
    )


def seal(
    store: Store, manifest: Manifest, sums: Sequence[str] | None = None, entropy: Entropy = SYSTEM_ENTROPY
) -> Manifest:
    """Finish an encoding, so that the matrix opens. It is safe to repeat.

    This adds up the stripes' Freivalds vectors and margins. If the matrix has a name, it then publishes the
    manifest, and removes the encoding that had that name.

    Args:
        store: Where the stripes were stored.
        manifest: What ``describe`` made of them.
        sums: The names of the partial sums that together cover all stripes. By default, the stripes' own.
        entropy: The source of the whole check's secret weights.

    Returns:
        The manifest, with the size of all that was stored.
    """
    encoding = manifest.encoding
    # The margins are stored last. Once they are there, products may be relying on the checks.
    if not store.children(encoding.folder(keys.MARGINS)):
        names = [stripe.label for stripe in manifest.stripes] if sums is None else sums
        totals = partial_sums.total(store, encoding, manifest.shape, names)
        for product in manifest.products:
            scheme_of(encoding.code).seal(store, manifest, product, totals, entropy)
        row_and_column_sums.store_margins(store, manifest, totals)
    store.delete(partial_sums.folder(encoding))
    name, manifest = encoding.settings.name, measured(store, manifest)
    if name is None:
        return manifest
    if previous := store.exchange(keys.manifest(name), records.pack(manifest)):
        with suppress(DamagedRecord):
            replaced = records.unpack(previous, Manifest, name).encoding
            if replaced.id != encoding.id:
                store.delete(replaced.root)
    for left in store.children(keys.matrix(name)):  # By encoders that were killed.
        if left != encoding.id and keys.is_expired(left, manifest.created):
            store.delete(keys.encoding(name, left))
    return manifest


def discard(store: Store, encoding: Encoding) -> None:
    """Remove an encoding's objects, unless it has been published under a name."""
    name = encoding.settings.name
    with suppress(DamagedRecord, NotFound):
        if name and open_manifest(store, name).encoding.id == encoding.id:
            return
    store.delete(encoding.root)
