"""Getting a caller's inputs to where an execution can read them."""

import io
import json
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from msgspec.structs import replace

from kofn._types import CSC, Array
from kofn.backends.aws import capacity, inputs
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.execution_plan import Origin
from kofn.backends.aws.request import UPLOADED_COLUMNS
from kofn.backends.inputs import matrices
from kofn.backends.inputs.intake import doubt_logarithms, stage
from kofn.backends.inputs.vectors import LabelSource, Vectors, no_labels
from kofn.backends.machine import free_memory
from kofn.backends.progress import Progress
from kofn.coding.sparse import compressed_bytes
from kofn.formats.arrays import as_matrix
from kofn.formats.chunk import Labels
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.pipeline.encode.staged_stripes import Staged
from kofn.pipeline.encode.staging import Stager, run_nnz
from kofn.pipeline.encode.stored_labels import of_encoding, store_labels
from kofn.pipeline.model.code import sketch
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.pca_options import PcaOptions
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.storage import keys, records

_MOST_LISTED = 1000

Fields = dict[str, Any]
"""Some fields of a ``Request``, by name."""


class Uploads:
    """Uploads the inputs of one run. Local ones are read first, so that a bad one is refused here."""

    def __init__(
        self, clients: Clients, store: Bucket, stack: Deployment, job: str, reader: Reader, progress: Progress
    ) -> None:
        self._clients = clients
        self._store = store
        self._stack = stack
        self._folder = keys.uploads(job)
        self._origin_key = keys.origin(job)
        self._reader = reader
        self._progress = progress

    def send(
        self, matrix: Any, mode: JoinMode | None, vector: Vectors | None, settings: Settings, product: Product
    ) -> Fields:
        """Upload the inputs, and give their fields of the request. Encoding alone has no ``vector``."""
        if not (vector is None or matrices.is_remote(vector.source)):
            vector.require_present()
        fields: Fields
        # The stack's layer has no room for zarr, so a store is read here.
        if matrices.is_remote(matrix) and not inputs.holds_zarr(self._clients, matrix):
            fields = {"matrix": matrix, "shards": mode, "matrix_options": self._reader.matrix_options}
            fields |= self._vector(vector, None, product, no_labels)
            # Only the execution will know the matrix's labels.
            return fields | self._labels("x", (self._reader.vector_labels, None), (False, False))
        if isinstance(matrix, Manifest):
            fields = {"matrix": matrix.label, "encoding": matrix.encoding.id}
            return fields | self._vector(
                vector, matrix.shape, product, partial(of_encoding, self._store, matrix.encoding)
            )

        stripe_nnz = capacity.most_nnz(self._stack, sketch(settings))
        self._progress.stage("reading")
        opened = inputs.open_anywhere(self._clients, matrix, mode, self._reader, run_nnz(stripe_nnz))
        stager = Stager(self._store, f"{self._folder}A/", settings, stripe_nnz)
        if settings.selects:  # Only the execution will know what is left, and so what x must fit.
            shards = (
                opened if isinstance(opened, matrices.Shards) else matrices.as_shards(opened, self._reader)
            )
            fields = self._stage(shards, stager)[1] | self._vector(vector, None, product, no_labels)
            fields |= self._labels("x", (self._reader.vector_labels, None), (False, False))
        elif isinstance(opened, matrices.Shards):
            staged, fields = self._stage(opened, stager)
            fields |= self._vector(vector, staged.info.shape, product, staged.labels(self._store).__getitem__)
        else:
            doubt_logarithms(opened, self._reader, settings)
            self._reader.guess = None if settings.transpose else self._reader.guess
            labels = settings.oriented(self._reader.labels).__getitem__
            fields = self._vector(vector, settings.oriented(opened.shape), product, labels)
            fields |= self._whole(as_matrix(opened), stager)
        if self._reader.origin and (vector is None or settings.name):  # Otherwise the matrix is not kept.
            records.save(self._store, self._origin_key, Origin(sorted(self._reader.origin)))
        return fields | {"label": matrices.label(matrix)}

    def settings(self, settings: Settings) -> Fields:
        """Give the settings as fields of the request. A generator, which may be large, is uploaded."""
        G = settings.generator
        return settings.arguments | ({} if G is None else {"generator": self._put("G", G)})

    def pca(self, options: PcaOptions) -> PcaOptions:
        """Upload a long list of columns, for which an execution's input has no room."""
        if not (isinstance(options.columns, list) and len(options.columns) > _MOST_LISTED):
            return options
        self._store.put(key := self._folder + UPLOADED_COLUMNS, [json.dumps(options.columns).encode()])
        return replace(options, columns=self._store.uri(key))

    def _vector(
        self, vector: Vectors | None, shape: tuple[int, int] | None, product: Product, labels: LabelSource
    ) -> Fields:
        """``shape`` is the matrix's, if it is known here."""
        if vector is None:
            return {}
        fields: Fields = {"sparse": True, "room": free_memory()} if vector.sparse else {}
        if matrices.is_remote(vector.source):
            return fields | {"vector": vector.source, "vector_options": self._reader.vector_options}
        return fields | {"vector": self._put("x", vector.read(self._reader, shape, product, labels))}

    def _whole(self, A: CSC, stager: Stager) -> Fields:
        """Upload a matrix from memory. One that the encoder has no room for is staged here, as shards are."""
        if not capacity.reads_whole(self._stack, compressed_bytes(A)):
            return self._stage(matrices.as_shards(A, self._reader), stager)[1]
        self._progress.stage("uploading")
        return {"matrix": self._put("A", A)} | self._labels("A", self._reader.labels, self._reader.keyed)

    def _labels(self, name: str, labels: Labels, keyed: tuple[bool, bool]) -> Fields:
        store_labels(self._store, f"{self._folder}{name}-labels/", labels, keyed)
        return {"labelled": True} if any(labels) else {}

    def _stage(self, shards: matrices.Shards, stager: Stager) -> tuple[Staged, Fields]:
        staged = stage(shards, self._reader, stager, self._progress)
        records.save(self._store, f"{self._folder}A/index", staged)
        return staged, {"matrix": self._store.uri(f"{self._folder}A/index"), "staged": True}

    def _put(self, name: str, array: Array | CSC) -> str:
        buffer = io.BytesIO()
        if isinstance(array, np.ndarray):
            np.save(buffer, array)
            key = f"{self._folder}{name}.npy"
        else:
            sp.save_npz(buffer, array, compressed=False)
            key = f"{self._folder}{name}.npz"
        self._store.put(key, [buffer.getbuffer()])
        return self._store.uri(key)
