"""An execution's steps up to the encoding: settle its settings, read the input, and cut it into stripes."""

import json
from collections.abc import Iterable
from functools import partial
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from msgspec import Struct
from msgspec.structs import replace

from kofn._types import CSC, Array
from kofn.backends.aws import capacity, inputs
from kofn.backends.aws.bucket import Bucket, split_uri
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment
from kofn.backends.aws.execution_plan import ExecutionPlan, Reading, reading_parts
from kofn.backends.aws.request import UPLOADED_COLUMNS, Request
from kofn.backends.aws.service.handover import Handover
from kofn.backends.inputs import demo
from kofn.backends.inputs.chosen_columns import columns_in, mask_of
from kofn.backends.inputs.filters import prepared
from kofn.backends.inputs.generators import read_generator
from kofn.backends.inputs.intake import doubt_logarithms, settled_mode, stage, stage_chunk, turned
from kofn.backends.inputs.matrices import Shards, as_shards, is_remote, may_be_empty
from kofn.backends.inputs.samples import batches_of
from kofn.backends.inputs.vectors import LabelSource, aligned, read_right_side, read_vectors
from kofn.backends.journal import Journal
from kofn.backends.progress import Progress
from kofn.errors import InputError, KofnError, NotFound
from kofn.formats.annotated.tables import AnnotatedNames, tables_of
from kofn.formats.reading import Reader
from kofn.formats.source import Source
from kofn.pipeline.encode import stored_labels
from kofn.pipeline.encode.encoder import discard
from kofn.pipeline.encode.staged_stripes import Staged
from kofn.pipeline.encode.staging import FirstLabels, Stager, run_nnz
from kofn.pipeline.encode.stored_labels import StoredLabels, find_labels, of_encoding, store_labels
from kofn.pipeline.encode.stripes import cut, ready_to_cut
from kofn.pipeline.estimate.sparse_product import by_columns, require_floats, require_joined
from kofn.pipeline.model.code import design
from kofn.pipeline.model.footprint import Problem
from kofn.pipeline.model.generators import as_generator
from kofn.pipeline.model.given_settings import require_same, settings_for
from kofn.pipeline.model.injected_faults import InjectedFaults
from kofn.pipeline.model.manifest import Encoding, open_manifest
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.stripe_data import MatrixInfo
from kofn.pipeline.schemes.choice import problem_of, scheme_of
from kofn.storage import keys, records
from kofn.storage.store import Store


def settle(clients: Clients, store: Store, stack: Deployment, request: Request) -> ExecutionPlan:
    """Turn a request into a plan, with its settings checked and its code designed."""
    stored, given = None, _given_settings(clients, stack, request)
    if request.matrix and request.matrix.startswith("@"):
        stored = open_manifest(store, request.matrix)
        if request.encoding not in (None, stored.encoding.id):
            raise NotFound(f"{stored.label} has been encoded again; open it anew")
        stored = stored.for_workers(request.workers, request.stragglers)
        settings, product = (
            stored.encoding.settings,
            stored.choose(Product.GRAM if request.pca else request.product),
        )
        require_same(settings, stored.encoding.code, given, stored.label)
        stack.require_parties(settings.parties, stored.label)
    elif request.pca:
        settings, product = (
            settings_for(request.pca.encoding_settings(given), stack.workers, stack.parties),
            Product.GRAM,
        )
    else:
        encoded_for = request.product if request.encode_only else Product.named(request.product)
        workers = stack.prompt_workers if request.demo else stack.workers
        settings = settings_for(given | {"product": encoded_for}, workers, stack.parties)
        product = settings.products[0] if request.encode_only else Product.named(request.product)
    if request.sparse:
        require_floats(settings)
        if stored:
            require_joined(stored, product)
    stack.require_workers(settings.workers, stored.label if stored else None)
    if request.demo and (request.slow, request.fail, request.corrupt) == (None, None, None):
        reserves = stack.dispensable(settings.workers, settings.stragglers)
        injected = demo.faults(settings.workers, min(settings.stragglers - len(reserves), 2))
    else:
        injected = InjectedFaults.of(settings.workers, request.slow, request.fail, request.corrupt)
    if stored:
        return ExecutionPlan(request, stored.encoding, product, injected, stored)
    encoding = Encoding.new(settings, design(settings, store), clients.clock, clients.entropy)
    return ExecutionPlan(request, encoding, product, injected)


def _given_settings(clients: Clients, stack: Deployment, request: Request) -> dict[str, Any]:
    """Give the request's settings, with any generator that lies in S3 read."""

    def open_matrix(uri: str, mode: None, reader: Reader, most_nnz: int) -> Any:
        files = inputs.find(clients, uri)
        for file in files.each:
            capacity.require_readable(stack, file.uri, file.size)
        return inputs.open_matrix(clients, uri, files, mode, reader, most_nnz)

    if request.generator:
        return request.settings | {"generator": as_generator(read_generator(request.generator, open_matrix))}
    if is_remote(request.scheme):
        return request.settings | {"scheme": read_generator(request.scheme, open_matrix)}
    return request.settings


class _Joined(Struct, frozen=True):
    """All the staged shards as one matrix, with the notes on reading them."""

    staged: Staged
    notes: list[str]
    notes_on_joining: list[str]


class Planner:
    """Reads an execution's inputs and checks that they fit the stack, before any block is stored."""

    def __init__(
        self, clients: Clients, store: Bucket, stack: Deployment, job: str, request: Request
    ) -> None:
        self.reader = Reader(request.matrix_options, request.vector_options)
        self._clients = clients
        self._store = store
        self._stack = stack
        self._job = job
        self._request = request
        self._handover = Handover(store, job)

    def plan(self) -> ExecutionPlan:
        """Go as far as one invocation can: shards are left to ``read``."""
        self._request = self._with_listed_columns(self._request)
        plan = settle(self._clients, self._store, self._stack, self._request)
        try:
            return self._begin(plan)
        except KofnError:
            if not plan.stored:  # The clean-up would not find the encoding, since no plan is recorded yet.
                discard(self._store, plan.encoding)
            raise

    def _begin(self, plan: ExecutionPlan) -> ExecutionPlan:
        request = self._request
        if request.demo:
            if plan.encoding.settings.selects:
                raise InputError('"demo" brings a matrix that has no cells or genes: leave out the filters')
            A, x = demo.plate()
            return self._cut_whole(plan, turned(A, self.reader, plan.encoding.settings), x)
        for file in inputs.find(self._clients, request.vector).each if request.vector else []:
            capacity.require_readable(self._stack, file.uri, file.size)
            plan = replace(plan, vector_tags=file.tags)
        if plan.stored:
            problems = [problem_of(plan.stored, step) for step in plan.stored.steps(plan.product)]
            labels = partial(of_encoding, self._store, plan.encoding)
            self._admit_pca(plan, plan.stored.shape, plan.stored.is_complex, labels)
            self._admit(plan, problems, self._vector(plan, plan.stored.shape, labels))
            return plan
        if request.staged:
            return plan if plan.encoding.settings.selects else self._cut_staged(plan, self._uploaded_runs())
        return self._open(plan, str(request.matrix))

    def read(self, plan: ExecutionPlan, part: int) -> None:
        """Stage one part of the shards."""
        assert plan.reading is not None
        reading, most_nnz = plan.reading, self._most_nnz(plan)
        self.reader.precedent = reading.precedent
        folder = keys.staged(self._job, f"sheets-{part}/")
        stager = Stager(self._store, folder, plan.encoding.settings, most_nnz, reading.first_labels)
        files, size = reading.parts[part], run_nnz(most_nnz)
        chunks = inputs.chunks(self._clients, files, self.reader, size, skips_empty=reading.skips_empty)
        for shard, chunk in chunks:
            stage_chunk(stager, shard, chunk, reading.mode, self.reader)
        self._handover.leave_read(part, stager.finish(), self.reader.notes)

    def arrange(self, plan: ExecutionPlan, journal: Journal) -> ExecutionPlan:
        """Once all shards are staged, settle where each lies, and what the filters leave."""
        if (reading := plan.reading) is None:
            return self._cut_staged(plan, self._uploaded_runs(), journal)

        def join() -> _Joined:
            stagings, notes = self._handover.all_read(len(reading.parts))
            whole = Source(str(self._request.matrix), self.reader.matrix_options)
            staged, self.reader.guess = Staged.of(stagings, whole, reading.mode, plan.encoding.settings)
            return _Joined(staged, notes, whole.notes)

        joined = journal.once("joined shards", _Joined, join) if plan.encoding.settings.selects else join()
        self.reader.notes += joined.notes
        self.reader.keep(joined.notes_on_joining)
        return self._cut_staged(plan, joined.staged, journal)

    def _uploaded_runs(self) -> Staged:
        return records.load(self._store, split_uri(str(self._request.matrix))[1], Staged)

    def _with_listed_columns(self, request: Request) -> Request:
        """Read the file that lists a PCA's columns, if there is one."""
        if not (request.pca and isinstance(uri := request.pca.columns, str)):
            return request
        is_uploaded = uri == self._store.uri(keys.uploads(self._job) + UPLOADED_COLUMNS)
        with inputs.downloaded(self._clients, {}, uri) as path:
            columns = json.loads(path.read_bytes()) if is_uploaded else columns_in(path, uri)
        return replace(request, pca=replace(request.pca, columns=[*columns]))

    def _admit_pca(
        self, plan: ExecutionPlan, shape: tuple[int, int], is_complex: bool, labels: LabelSource
    ) -> None:
        """Refuse a PCA whose options do not fit the matrix."""
        if (pca := plan.request.pca) is None:
            return
        # Genes that tie with the last variable one are chosen too, so their number is not yet known.
        columns = shape[1] if pca.columns is None else int(mask_of(pca.columns, shape[1], labels).sum())
        pca.require_fit(shape[0], min(columns, pca.top_columns or columns), is_complex=is_complex)
        if pca.batch_key and pca.batch_key != plan.encoding.settings.batch_key:
            batches_of(lambda: tables_of(labels(0)), pca.batch_key, shape[0])

    def _most_nnz(self, plan: ExecutionPlan) -> int:
        return capacity.most_nnz(self._stack, plan.encoding.code)

    def _open(self, plan: ExecutionPlan, uri: str) -> ExecutionPlan:
        most_nnz, mode = run_nnz(self._most_nnz(plan)), self._request.shards
        files = inputs.find(self._clients, uri, most_nnz)
        for file in files.each:
            if file.streamed == "zarr":
                raise InputError(
                    f"{file.uri} is a Zarr store, and a stack has no room for the library that reads those: "
                    "give the store, or the prefix directly above it, to `kofn encode --stack`, which reads "
                    "it on your machine"
                )
            if not file.streamed:
                capacity.require_readable(self._stack, file.uri, file.size)
        matrix = inputs.open_matrix(self._clients, uri, files, mode, self.reader, most_nnz)
        if not isinstance(matrix, Shards):
            rows, columns = (self._uploaded_labels("A", axis) for axis in (0, 1))
            if rows or columns:
                self.reader.labels = (
                    AnnotatedNames(tables_of(rows)) or None,
                    AnnotatedNames(tables_of(columns)) or None,
                )
                self.reader.keyed = bool(rows and rows.keyed), bool(columns and columns.keyed)
            if plan.encoding.settings.selects:
                folder = keys.staged(self._job, "sheets-0/")
                stager = Stager(self._store, folder, plan.encoding.settings, self._most_nnz(plan))
                return self._cut_staged(
                    plan, stage(as_shards(matrix, self.reader), self.reader, stager, Progress())
                )
            if self._request.label is None:  # The library has looked at what it uploads.
                doubt_logarithms(matrix, self.reader, plan.encoding.settings)
            matrix = turned(matrix, self.reader, plan.encoding.settings)
            x = self._vector(plan, matrix.shape, self.reader.labels.__getitem__)
            return self._cut_whole(plan, matrix, x)
        skips_empty = may_be_empty(mode, matrix.is_data_set)
        mode, chunks = settled_mode(matrix, self.reader)  # This reads the first shard, for the precedent.
        first = FirstLabels.store(self._store, keys.staged(self._job, "first-"), *next(chunks), mode)
        # A union of names grows with each shard, so one part must read them all.
        parts = [files.each] if plan.encoding.settings.join else reading_parts(files.each, most_nnz)
        return replace(plan, reading=Reading(parts, mode, self.reader.precedent, skips_empty, first))

    def _vector(self, plan: ExecutionPlan, shape: tuple[int, int], labels: LabelSource) -> Array | CSC | None:
        if (uri := self._request.vector) is None:
            return None
        with inputs.downloaded(self._clients, plan.vector_tags, uri) as path:
            names, sparse = self._uploaded_labels("x", 0), self._request.sparse
            read = read_right_side if sparse else read_vectors
            x = read(self.reader, path, uri, None if names else shape, plan.product, labels)
        if names:
            order = aligned(np.arange(x.shape[0]), list(names), labels, plan.product.axes[0])
            x = (sp.csr_array(x) if sparse else x)[order]
            plan.product.require_fit(shape, x.shape)
        return by_columns(x, capacity.column_room(self._stack)) if sparse else cast("Array", x)

    def _uploaded_labels(self, name: str, axis: int) -> StoredLabels | None:
        """Find the labels that the library has uploaded beside "A" or "x"."""
        folder = f"{keys.uploads(self._job)}{name}-labels/"
        return find_labels(self._store, folder, axis) if self._request.labelled else None

    def _admit(self, plan: ExecutionPlan, problems: list[Problem], x: Array | CSC | None) -> None:
        for problem in problems:
            capacity.require_room(self._stack, plan.encoding, problem.times(x, plan.encoding.code))
        if x is not None:
            self._handover.leave_x(x)

    def _admit_new(self, plan: ExecutionPlan, info: MatrixInfo, x: Array | CSC | None) -> None:
        whole = Problem(*info.shape, info.nnz, info.is_complex)
        problems = whole.per_product(plan.encoding.settings.products)
        if plan.product is Product.GRAM and len(problems) == 1:  # One pass never holds Ax.
            self._admit(plan, problems, None)
            problems = scheme_of(plan.encoding.code).sizing.steps(whole, Product.GRAM)
        self._admit(plan, problems, x)

    def _cut_whole(self, plan: ExecutionPlan, matrix: Any, x: Array | CSC | None) -> ExecutionPlan:
        self._admit_pca(plan, matrix.shape, matrix.dtype.kind == "c", self.reader.labels.__getitem__)
        self._admit_new(plan, MatrixInfo(matrix.shape, matrix.nnz, matrix.dtype.kind == "c"), x)
        A, info = ready_to_cut(matrix, plan.encoding.settings)
        self._store_labels(plan, self.reader.labels, self.reader.keyed)
        count = self._handover.leave_stripes(cut(A, info, plan.encoding, self._most_nnz(plan)))
        return _in_parts(plan, info, count)

    def _cut_staged(
        self, plan: ExecutionPlan, staged: Staged, journal: Journal | None = None
    ) -> ExecutionPlan:
        folder, settings = keys.staged(self._job, "prepared-"), plan.encoding.settings
        folder = plan.encoding.folder(stored_labels.NAME) if self._keeps_labels(plan) else folder
        staged, notes = prepared(
            staged, self._store, folder, settings, self._most_nnz(plan), journal or Journal(Progress())
        )
        self.reader.keep(notes)
        labels, info = staged.labels(self._store), staged.encoded
        self._admit_pca(plan, info.shape, info.is_complex, labels.__getitem__)
        if plan.request.pca and staged.selection:  # Only the variable genes have kept their values.
            genes = int(staged.selection.filled.sum())
            plan.request.pca.require_fit(info.shape[0], genes, is_complex=info.is_complex)
        self._admit_new(plan, info, self._vector(plan, info.shape, labels.__getitem__))
        all_bounds = staged.all_bounds(self._store, plan.encoding, self._most_nnz(plan))
        self._store_labels(plan, labels, staged.keyed)
        self._handover.leave_bounds(staged, all_bounds)
        return replace(_in_parts(plan, info, len(all_bounds)), in_runs=True)

    def _keeps_labels(self, plan: ExecutionPlan) -> bool:
        """Tell whether anybody could ask the encoding for its labels."""
        return bool(plan.request.encode_only or plan.request.pca or plan.encoding.settings.name)

    def _store_labels(
        self, plan: ExecutionPlan, labels: Iterable[Iterable[str] | None], keyed: tuple[bool, bool]
    ) -> None:
        if self._keeps_labels(plan):
            store_labels(self._store, plan.encoding.folder(stored_labels.NAME), labels, keyed)
        if plan.request.keep_labels:
            store_labels(self._store, stored_labels.run_folder(self._job), labels, keyed)


def _in_parts(plan: ExecutionPlan, info: MatrixInfo, stripes: int) -> ExecutionPlan:
    return replace(plan, info=info, stripes=stripes, parts=min(stripes, capacity.MOST_PARTS))
