"""The findings on a stored matrix: which of its objects are damaged, and what still works."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from kofn.backends.inventory import Inspection, inspect
from kofn.backends.progress import Progress
from kofn.errors import DamagedRecord, InputError, NotFound
from kofn.pipeline.model.code import can_decode
from kofn.pipeline.model.manifest import Manifest, open_manifest, require_stored
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import format_bytes
from kofn.pipeline.schemes.scheme import StoredObject, Use
from kofn.storage import keys
from kofn.storage.store import Store

_BESIDES_PRODUCTS: dict[Use, str] = {
    "margins": "sums, means, variances, the diagonal and PCA",
    "labels": "the names of the rows or columns, and vectors that are matched by them",
}


class Finding(NamedTuple):
    """The outcome of one check: its status, the check's name, and what was found."""

    status: Literal["ok", "warning", "damaged", "missing", "lost"]
    check: str
    detail: str


def diagnose_matrix(store: Store, name: str, progress: Progress) -> Iterator[Finding]:
    """Read all of a stored matrix. The findings are on its objects, and then on each thing that it is for."""
    try:
        manifest = open_manifest(store, name)
    except DamagedRecord as error:
        yield Finding("damaged", "object", str(error))
    except NotFound:
        if not store.files(keys.matrix(name), nested=True):
            raise
        unfinished = "is missing: it was lost, or the encoding has not finished"
        yield Finding("missing", "object", f"{store.uri(keys.manifest(name))} {unfinished}")
    else:
        yield from _findings(store, manifest, inspect(store, manifest, progress))
        return
    yield Finding("lost", "matrix", f"@{name} does not open without its manifest; encode it again")


def _findings(store: Store, manifest: Manifest, found: Inspection) -> Iterator[Finding]:
    bad, count = [damage.object for damage in found.damage], len(found.objects) + 1  # With the manifest.
    if bad:
        require_stored(store, manifest.encoding.root)  # It may have been replaced while it was read.
    yield from (Finding(damage.status, "object", damage.detail) for damage in found.damage)
    for product in Product:
        try:
            manifest.choose(product)
        except InputError:
            continue
        yield _product(manifest, product, bad)
    for use, what in _BESIDES_PRODUCTS.items():
        if any(use in stored.uses for stored in bad):
            yield Finding("lost", use, f"these fail: {what}")
        elif any(use in stored.uses for stored in found.objects):
            yield Finding("ok", use, f"these work: {what}")
    if bad:
        verdict = f"{len(bad):,} of the {count:,} objects of {manifest.label} cannot be used"
        yield Finding("warning", "matrix", f"{verdict}; encode it again, or restore them from a copy")
    else:
        verdict = f"all {count:,} objects of {manifest.label} are intact"
        yield Finding("ok", "matrix", f"{verdict} ({format_bytes(found.nbytes)})")


def _product(manifest: Manifest, product: Product, bad: list[StoredObject]) -> Finding:
    """Whether a product can be computed without the ``bad`` objects."""
    code = manifest.encoding.code
    stragglers, lost, localises = code.stragglers, set[int](), True
    without: set[int] = set()  # Parties.
    for step in manifest.steps(product):
        use = "gram" if step is Product.GRAM else "transposed" if manifest.is_summed(step) else "joined"
        own = [stored for stored in bad if stored.product is manifest.served_by(step)]
        needed = [stored for stored in own if use in stored.uses]
        workers = {stored.worker for stored in needed if stored.worker is not None}
        parties = {stored.party for stored in needed if stored.party is not None}
        if code.parties and code.parties.count - len(parties) < code.parties.needed:
            cause = f"parties {sorted(parties)} have lost shares, and too few are left"
            return Finding("lost", product.value, f"fails: {cause}")
        without |= parties
        if any(stored.worker is None and stored.party is None for stored in needed):
            return Finding("lost", product.value, "fails: it needs an object that nothing stands in for")
        if len(workers) > stragglers:
            cause = f"workers {sorted(workers)} have lost blocks, and the code tolerates {stragglers}"
            return Finding("lost", product.value, f"fails: {cause}")
        if code.undecodable and not can_decode(code, tuple(set(range(code.workers)) - workers)):
            cause = f"workers {sorted(workers)} have lost blocks, and the code cannot decode without them"
            return Finding("lost", product.value, f"fails: {cause}")
        lost = max(lost, workers, key=len)
        localises &= not any("localisation" in stored.uses for stored in own)
    spare = stragglers - len(lost)
    caveats = [f"without workers {sorted(lost)}, so {spare} more may be lost"] if lost else []
    caveats += [f"without party {party}, so that none is spare" for party in sorted(without)]
    caveats += [] if localises else ["only as long as no worker gives a wrong result"]
    if caveats:
        return Finding("warning", product.value, f"works {', and '.join(caveats)}")
    return Finding("ok", product.value, "works")
