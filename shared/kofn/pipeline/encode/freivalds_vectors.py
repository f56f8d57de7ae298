"""The stored vectors for Freivalds's check, which tests a product by projecting it on a random vector.

Each stripe keeps an image of its Freivalds vector under every block. Together these can be as large as the
matrix, so they are only ever streamed: once to add them up into the whole check, and again if that check
fails.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from kofn._surroundings import Entropy
from kofn.errors import NotFound
from kofn.pipeline.model.code import arithmetic_of
from kofn.pipeline.model.manifest import BlockChecks, FreivaldsImage, FreivaldsVector, Manifest, missing
from kofn.pipeline.model.products import Product
from kofn.storage import records
from kofn.storage.store import Store


def load_secret(store: Store, key: str, kind: type[records.R]) -> records.R:
    try:
        return records.load(store, key, kind)
    except NotFound:
        raise missing(store, key) from None


def check_keys(manifest: Manifest, product: Product) -> list[tuple[str, int]]:
    """The key of each record of block checks, and the entry of x at which its images start."""
    encoding = manifest.encoding
    if manifest.version == 1:
        return [(encoding.secret(manifest.served_by(product)), 0)]
    return [(encoding.secret(s.label, "checks"), s.inputs[0]) for s in manifest.stripes_for(product)]


def block_checks(store: Store, manifest: Manifest, product: Product) -> Iterator[tuple[BlockChecks, int]]:
    for key, start in check_keys(manifest, product):
        yield load_secret(store, key, BlockChecks), start


def whole_check(
    manifest: Manifest, product: Product, checks: Iterable[tuple[BlockChecks, int]], entropy: Entropy
) -> tuple[FreivaldsVector, FreivaldsImage]:
    """Add up the images of all blocks and stripes, with a random weight for each block."""
    code = manifest.encoding.code
    arithmetic = arithmetic_of(code)
    weights = arithmetic.freivalds_vector(code.generator.shape[1], entropy)
    dtype = complex if manifest.is_complex and not code.exact else weights.dtype
    inputs, _ = product.oriented(manifest.shape)
    image = np.zeros(inputs, dtype)
    vectors, coarse = [], np.zeros(len(image), bool)
    for check, start in checks:
        vectors.append(check.u.copy())
        own = image[start : start + check.images.shape[1]]
        known = 1 if check.coarse is None else np.unpackbits(check.coarse, count=len(own))
        coarse[start : start + len(own)] |= np.asarray(known, bool)
        for weight, (places, values) in zip(weights, check.images.rows(), strict=True):
            own[places] = arithmetic.add(own[places], arithmetic.multiply(values, weight))
    bits = np.packbits(coarse) if code.exact else None
    return FreivaldsVector(np.concatenate(vectors), weights), FreivaldsImage(image, bits)
