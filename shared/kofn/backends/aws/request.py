"""The JSON that starts an execution."""

import hashlib
from typing import Any, Self

import msgspec

from kofn.backends.aws.bucket import split_uri
from kofn.errors import Cancelled, DeadlineExceeded, InputError, KofnError
from kofn.formats.options import Options
from kofn.formats.shards.joining import JoinMode
from kofn.pipeline.model.arguments import number
from kofn.pipeline.model.pca_options import PcaOptions
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.report import PcaReport, Report
from kofn.pipeline.model.settings import ARGUMENTS, DEFAULT_TIMEOUT
from kofn.storage import keys

LONGEST_TIMEOUT = 6 * 3600

_EXAMPLE = '{"matrix": "s3://BUCKET/inputs/A.mtx", "vector": "s3://BUCKET/inputs/x.txt"} or {"demo": true}'
_SET_BY_THE_LIBRARY = ("encoding", "staged", "labelled", "keep_labels", "notes", "room", "generator")

UNREAD_MATRIX = "a matrix that was not read"
"""What a report calls the matrix if an execution's input was refused, or it ended before its first record."""

UPLOADED_COLUMNS = "columns.json"
"""Among a run's uploads, the list of a PCA's columns that was too long for the execution's input."""


class Request(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """An execution's input. A setting that is left out has its default, or the stored matrix's."""

    matrix: str | None = None
    vector: str | None = None
    label: str | None = None
    """What summaries call the matrix, in place of its URI."""
    encoding: str | None = None
    """With "@NAME", the id that its encoding must still have."""
    shards: JoinMode | None = None
    staged: bool = False
    """Whether ``matrix`` is the index of sorted runs that the library has uploaded."""
    labelled: bool = False
    """Whether the library has uploaded the labels of ``matrix``, or else those of ``vector``."""
    keep_labels: bool = False
    """Whether the matrix's labels are to be kept with the run, so that the library can label y."""
    notes: list[str] = []
    """What the library has guessed about the files that it read, for the report of a PCA."""
    sparse: bool = False
    room: int | None = None
    """The bytes of memory that the caller has for a sparse product."""
    demo: bool = False
    encode_only: bool = False
    pca: PcaOptions | None = None
    workers: int | None = None
    stragglers: int | None = None
    name: str | None = None
    product: str | None = None
    scheme: str | list[Any] | None = None
    """A scheme's name, or a generator: its rows, or the URI of its file."""
    generator: str | None = None
    """The URI of a generator that the library has uploaded, for the code that ``scheme`` names."""
    layout: str | None = None
    exact: bool | None = None
    privacy: float | None = None
    hide: str | None = None
    colluders: int | None = None
    seed: int | None = None
    transpose: bool | None = None
    normalize: float | None = None
    log1p: bool | None = None
    join: str | None = None
    min_genes: int | None = None
    min_cells: int | None = None
    max_mito: float | None = None
    mito_genes: str | list[str] | None = None
    variable_genes: int | None = None
    batch_key: str | None = None
    slow: dict[int, float] | None = None
    fail: list[int] | None = None
    corrupt: list[int] | None = None
    timeout: float = DEFAULT_TIMEOUT
    matrix_options: Options | None = None
    vector_options: Options | None = None

    @classmethod
    def parse(cls, given: Any) -> Self:
        try:
            request = msgspec.convert(given, cls, str_keys=True)
        except msgspec.ValidationError as error:
            if "$.pca" in str(error):
                options = ", ".join(PcaOptions.__struct_fields__)
                raise InputError(
                    f'{error}. The fields of "pca" are {options}. Filters and transforms go beside "matrix"'
                ) from None
            fields = ", ".join(name for name in cls.__struct_fields__ if name not in _SET_BY_THE_LIBRARY)
            raise InputError(f"{error}. The input's fields are {fields}. For example: {_EXAMPLE}") from None
        number("timeout", request.timeout, LONGEST_TIMEOUT)
        if request.sparse and request.product == Product.GRAM:
            raise InputError('there is no sparse product for gram: leave out "sparse", or ask for Ax or ATx')
        if request.pca:
            request.pca.checked()
            others = ("vector", "demo", "encode_only", "sparse", "product")
            if given := [name for name in others if getattr(request, name)]:
                raise InputError(f'"pca" takes a matrix alone: leave out "{given[0]}"')
        if request.demo:
            if request.matrix or request.vector or request.encode_only or request.sparse:
                raise InputError('"demo" brings its own matrix and vector: leave out one or the other')
            return request
        if request.matrix is None or (request.vector is None and not (request.encode_only or request.pca)):
            missing = "matrix" if request.matrix is None else "vector"
            raise InputError(f'the input has no "{missing}". For example: {_EXAMPLE}')
        if request.encode_only and (request.vector or request.matrix.startswith("@")):
            raise InputError('"encode_only" takes a matrix in S3, and no vector')
        if not request.matrix.startswith("@"):
            split_uri(request.matrix)
        elif request.shards:
            raise InputError('an encoded matrix is not read again, so leave out "shards"')
        return request

    def report(self, job: str, execution: str, now: float) -> Report:
        """Make the record of a run that starts ``now``. A stored matrix may yet have another product."""
        label = self.label or self.matrix or "the demo matrix"
        known = self.product if self.product in list(Product) else Product.ATX.value
        product = None if self.encode_only else known
        if self.pca:
            return Report(
                job,
                label,
                now,
                execution=execution,
                product="pca",
                notes=self.notes,
                pca=PcaReport(self.pca.k),
            )
        return Report(job, label, now, execution=execution, product=product)

    @property
    def settings(self) -> dict[str, Any]:
        """The encoding settings that were given, other than the product."""
        given = {name: getattr(self, name) for name in ARGUMENTS if name != "product"}
        return {name: value for name, value in given.items() if value is not None}


def job_of(execution: str) -> str:
    """The run id of an execution: its name, unless that would not do in a key."""
    return execution if keys.is_name(execution) else hashlib.sha256(execution.encode()).hexdigest()[:24]


def first_step(run: str) -> str:
    """Where AᴴA x takes two products, Ax is a run of its own with this id. The hash avoids users' names."""
    return f"{run}.Ax-{hashlib.sha256(run.encode()).hexdigest()[:6]}"


def parent_of(job: str) -> str | None:
    """The run whose first step ``job`` is, if there is one."""
    run, _, _ = job.rpartition(".Ax-")
    return run if first_step(run) == job else None


def ending_of(execution: str, status: str) -> KofnError:
    """Give the error of an execution that Step Functions has ended as "ABORTED" or "TIMED_OUT"."""
    if status == "ABORTED":
        return Cancelled(f"the execution {execution} was stopped")
    return DeadlineExceeded(f"the execution {execution} reached the state machine's limit")
