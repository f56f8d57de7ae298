"""How x reaches the workers of a stack: inside their orders, or as one object of which each reads some."""

from collections.abc import Iterable, Sequence
from threading import Lock

import numpy as np

from kofn._types import Array
from kofn.backends.aws.bucket import Bucket
from kofn.errors import DamagedRecord
from kofn.pipeline.model.messages import Excerpt, JobSpec, x_of
from kofn.storage import keys, records
from kofn.storage.parallel import READERS, in_parallel

INLINE_RESULT = 4_000_000
"""The largest result in a response: Lambda allows 6 MB, and base64 adds a third."""

_INLINE = 600_000  # Bytes of x in all the orders of a round together. Beyond that, one upload is less.
_QUEUED = 150_000  # With base64 and the job spec, this stays under the 256 KiB that any SQS queue takes.
_PAGE = 1 << 16  # Bytes. Nearer ranges than this are not worth a request each.
_MOST_PAGES = 1 << 10  # In all the requests that are under way.


def fits_in_orders(sizes: Sequence[float]) -> bool:
    """Whether to send these many bytes of x inside the orders of a round."""
    return max(sizes) <= _QUEUED and sum(sizes) <= _INLINE


def store_x(store: Bucket, job: str, x: Array, parties: Iterable[int | None] = (None,)) -> None:
    """Store x, or these parties' shares of it, as bare bytes, so that any range can be read.

    A damaged x gives results that fail the check.
    """

    def put(party: int | None) -> None:
        store.put(keys.vectors(job, party), [records.bytes_of(x_of(party, x))])

    list(in_parallel(put, parties))


def excerpt(x: Array, ranges: list[tuple[int, int]]) -> bytes:
    values = np.concatenate([x[:0], *(x[start:stop] for start, stop in ranges)])
    return b"".join(records.pack(Excerpt(np.array(ranges, np.int64).reshape(-1, 2), values)))


def from_excerpt(spec: JobSpec, packed: bytes) -> Array:
    found, x, taken = records.unpack(packed, Excerpt, "x"), np.zeros(spec.shape, spec.dtype), 0
    for start, stop in found.ranges:
        x[start:stop] = found.values[taken : taken + stop - start]
        taken += stop - start
    return x


class StoredX:
    """A ``ReadX`` that fetches what it lacks. The rest of x is never touched, and so takes no memory."""

    def __init__(self, store: Bucket, job: str, spec: JobSpec, party: int | None = None) -> None:
        self._store = store
        self._key = keys.vectors(job, party)
        self._row_bytes = spec.row_bytes
        self._x = np.zeros(spec.shape, spec.dtype)
        self._fetched = np.zeros(-(-spec.nbytes // _PAGE), bool)
        self._lock = Lock()

    def __call__(self, ranges: list[tuple[int, int]]) -> Array:
        wanted = np.zeros_like(self._fetched)
        for start, stop in ranges:
            wanted[start * self._row_bytes // _PAGE : -(-stop * self._row_bytes // _PAGE)] = True
        with self._lock:
            edges = np.flatnonzero(np.diff(wanted & ~self._fetched, prepend=False, append=False))
            requests = [
                range(page, min(last, page + _MOST_PAGES))
                for first, last in edges.reshape(-1, 2).tolist()
                for page in range(first, last, _MOST_PAGES)
            ]
            at_once = min(READERS, _MOST_PAGES // max(map(len, requests), default=1))
            list(in_parallel(self._fetch, requests, at_once))
            self._fetched |= wanted
        return self._x

    def _fetch(self, pages: range) -> None:
        start, stop = pages.start * _PAGE, pages.stop * _PAGE
        place = self._x.reshape(-1).view(np.uint8)[start:stop]
        content = self._store.get_range(self._key, start, start + len(place))
        if len(content) != len(place):
            raise DamagedRecord(f"{self._store.uri(self._key)} is damaged: it is too short")
        place[:] = np.frombuffer(content, np.uint8)
