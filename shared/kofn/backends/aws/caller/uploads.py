"""Getting a caller's inputs to where an execution can read them."""

import io
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, Array
from kofn.backends import sources
from kofn.backends.aws import capacity
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.deployment import Deployment
from kofn.backends.progress import Progress
from kofn.errors import TooLarge
from kofn.formats.reading import Reader
from kofn.pipeline.job import require_fit, require_shard_fit
from kofn.pipeline.manifest import Manifest
from kofn.pipeline.stripes import split_columns
from kofn.storage import keys

_SHARD_NNZ_PER_MB = 5000  # Of the encoder's memory, where a matrix is too large to upload as one file.


class Uploads:
    """Local inputs are read here, so that a bad one is refused before it is uploaded."""

    def __init__(
        self, store: Bucket, stack: Deployment, job: str, reader: Reader, progress: Progress
    ) -> None:
        self._store = store
        self._stack = stack
        self._folder = keys.uploads(job)
        self._reader = reader
        self._progress = progress

    def send(self, matrix: Any, vector: Any, product: str, privacy: float) -> dict[str, Any]:
        """The request's fields for the inputs. There is no ``vector`` where a matrix is only encoded."""
        x = None if vector is None or sources.is_remote(vector) else sources.vectors(vector, self._reader)
        fields = self._matrix(matrix, x, product, privacy)
        if x is None:
            return fields | {"vector": vector, "vector_options": self._reader.vector_options}
        buffer = io.BytesIO()
        np.save(buffer, x)
        return fields | {"vector": self._put("x.npy", buffer)}

    def _matrix(self, source: Any, x: Array | None, product: str, privacy: float) -> dict[str, Any]:
        if sources.is_remote(source):
            return {"matrix": source, "matrix_options": self._reader.matrix_options}
        if isinstance(source, Manifest):
            if x is not None:
                require_fit(source.shape, product, x.shape)
            return {"matrix": source.label, "encoding": source.encoding.id}
        shards, names = sources.matrix_shards(source, self._reader), count()
        for done, (name, read) in enumerate(shards):
            self._progress.stage("reading", done, len(shards))
            A = read()
            if x is not None:
                require_shard_fit(A.shape, product, x, whole=len(shards) == 1)
            pieces = self._readable_pieces(A)
            if privacy == 1 and len(pieces) > 1:
                raise TooLarge(
                    f"{name} is too large for the encoder, and cutting it by its nonzeros would show the "
                    "workers where they lie: give it as column shards, or deploy with a larger -c encoderMb"
                )
            for sent, piece in enumerate(pieces):
                self._progress.stage("uploading", done * len(pieces) + sent, len(shards) * len(pieces))
                buffer = io.BytesIO()
                sp.save_npz(buffer, piece, compressed=False)
                self._put(f"A/{next(names)}.npz", buffer)
        return {"matrix": self._store.uri(f"{self._folder}A/"), "label": sources.label(source)}

    def _readable_pieces(self, A: CSC) -> list[CSC]:
        if capacity.reads_whole(self._stack, A.data.nbytes + A.indices.nbytes + A.indptr.nbytes):
            return [A]
        return [piece for _, piece in split_columns(A, A.indptr, self._stack.encoder_mb * _SHARD_NNZ_PER_MB)]

    def _put(self, name: str, buffer: io.BytesIO) -> str:
        self._store.put(self._folder + name, [buffer.getbuffer()])
        return self._store.uri(self._folder + name)
