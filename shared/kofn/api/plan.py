"""The estimates of what a matrix would take, made before anything is stored."""

from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from kofn.backends.inputs.intake import StripeLimits, taken_in
from kofn.backends.inputs.matrices import is_remote
from kofn.backends.session import Session
from kofn.errors import InputError, notes_and_warnings
from kofn.formats.annotated.tables import tables_of
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.kernels.dense import cores
from kofn.pipeline.encode.staging import run_nnz
from kofn.pipeline.estimate.one_machine import on_one_machine
from kofn.pipeline.estimate.survey import Survey, survey, survey_stored
from kofn.pipeline.model.code import Code, design, sketch
from kofn.pipeline.model.manifest import Encoding, Manifest, measured
from kofn.pipeline.model.pca_options import PcaOptions
from kofn.pipeline.model.products import Product
from kofn.pipeline.model.settings import Settings
from kofn.storage.directory import DirectoryStore

if TYPE_CHECKING:
    from kofn.backends.aws.deployment import Deployment
    from kofn.backends.aws.inputs import File

_USUAL_LABEL_BYTES = 60  # For each row of a stored matrix, whose labels are not read.


class Plan:
    """The estimates for one matrix. ``Cluster.plan`` makes it, and ``kofn plan`` prints it.

    Attributes:
        code: The code that the encoding would use.
    """

    def __init__(self, code: Code, facts: dict[str, Any]) -> None:
        self.code = code
        self._facts = facts

    def summary(self) -> dict[str, Any]:
        """Give the estimates as JSON values: sizes, memory, times and costs on AWS, and which scheme suits.

        On one machine, ``"local"`` has each scheme's time, memory and disk, and which suits here.
        ``"pca"`` has the time, the price and the requests of a whole PCA as one execution.
        ``"layout_gain"`` is how many times lighter the heaviest block is than in the contiguous layout. It is
        1 in the hedged scheme, which has no layout, and None for a stored matrix.

        >>> cluster.plan(np.eye(90)).summary()["nnz"]
        90
        """
        return deepcopy(self._facts)

    def __repr__(self) -> str:
        (rows, columns), nnz = self._facts["shape"], self._facts["nnz"]
        return f"<Plan for a {rows:,} × {columns:,} matrix with {nnz:,} nonzeros: {self.code!r}>"


def make_plan(
    session: Session,
    source: Any,
    mode: JoinMode | None,
    settings: Settings,
    reader: Reader,
    product: str | None,
    pca: PcaOptions,
) -> Plan:
    """Read the matrix ``source``, count what each worker would hold, and estimate the costs."""
    from kofn.backends.aws import capacity  # boto3 is slow to import.

    stack = _stack(session, settings.workers)
    session.progress.stage("designing the code")
    encoding = Encoding.new(settings, design(settings))
    most_nnz = capacity.most_nnz(stack, encoding.code)
    session.progress.stage("reading")
    matrix = session.backend.open_matrix(source, mode, reader, run_nnz(most_nnz))
    with TemporaryDirectory(prefix="kofn-plan-") as folder:
        scratch, sizes = DirectoryStore(Path(folder)), StripeLimits(most_nnz, most_nnz)
        with taken_in(matrix, reader, scratch, settings, sizes, session.progress) as intake:
            session.progress.stage("counting")
            info, _, cuts = intake.stripes(encoding, 1)
            found = survey(encoding, _rivals(settings), info, cuts, intake.labels)
            label_bytes = sum(table.nbytes for table in tables_of(intake.labels[0]))
    chosen = Product.GRAM if product == Product.GRAM else settings.products[0]
    facts = _estimates(session, encoding, found, stack, chosen)
    files = _files(session, source, intake.given_nnz, run_nnz(most_nnz))
    facts["pca"] = _pca(found, stack, files, intake.given_nnz, label_bytes, settings, pca)
    notes, doubts = notes_and_warnings(reader.notes)
    facts |= {"notes": notes, "warnings": doubts + encoding.code._caveats() + facts["warnings"]}
    return Plan(encoding.code, facts)


def plan_stored(session: Session, manifest: Manifest, product: str | None, pca: PcaOptions) -> Plan:
    """Estimate the times and the costs of one product of a stored matrix, from its manifest alone."""
    encoding, manifest = manifest.encoding, measured(session.backend.store, manifest)
    stack, chosen = _stack(session, encoding.settings.workers), manifest.choose(product)
    facts = _estimates(session, encoding, found := survey_stored(manifest), stack, chosen)
    label_bytes = _USUAL_LABEL_BYTES * manifest.shape[0] * manifest.has_labels
    facts["pca"] = _pca(found, stack, [], 0, label_bytes, encoding.settings, pca)
    return Plan(encoding.code, facts | {"notes": []})


def _files(session: Session, source: Any, nnz: int, most_nnz: int) -> "list[File]":
    """List the files that an execution would read. A local input is taken for one plain h5ad file."""
    from kofn.backends.aws.caller.backend import AwsBackend
    from kofn.backends.aws.inputs import File

    if isinstance(session.backend, AwsBackend) and is_remote(source):
        return session.backend.files(source, most_nnz)
    return [File(0, "", 8 * nnz, "hdf5")]


def _pca(
    found: Survey,
    stack: "Deployment",
    files: "list[File]",
    given_nnz: int,
    label_bytes: int,
    settings: Settings,
    pca: PcaOptions,
) -> dict[str, Any] | None:
    """Estimate a whole PCA as one execution, if a surveyed scheme has summed products."""
    from kofn.backends.aws.caller.pca_forecast import Workload, forecast_pca

    loads = next((each for each in found.loads.values() if each.sizing.can_sum), None)
    if loads is None or (found.manifest and not found.manifest.can_sum):
        return None
    shape, nnz = (found.problem.inputs, found.problem.outputs), found.problem.nnz
    work = Workload(files, max(1, given_nnz) if files else 0, shape, nnz, label_bytes, settings, pca)
    return forecast_pca(stack, loads.code, work)


def _estimates(
    session: Session, encoding: Encoding, found: Survey, stack: "Deployment", product: Product
) -> dict[str, Any]:
    """The figures for the stack and, under "local", for this machine if the workers run here."""
    from kofn.backends.aws.caller.backend import AwsBackend  # boto3 is slow to import.
    from kofn.backends.aws.caller.forecast import forecast

    facts = forecast(encoding, found, stack, product)
    facts["layout_gain"] = found.layout_gain()
    is_local = not isinstance(session.backend, AwsBackend)
    return facts | {"local": on_one_machine(found, product, facts["schemes"], cores()) if is_local else None}


def _stack(session: Session, workers: int) -> "Deployment":
    """The session's stack or, on one machine, a default one with enough workers."""
    from kofn.backends.aws.caller.backend import AwsBackend
    from kofn.backends.aws.deployment import DEFAULTS

    if not isinstance(session.backend, AwsBackend):
        return replace(DEFAULTS, lambda_workers=max(DEFAULTS.lambda_workers, workers - DEFAULTS.ec2_workers))
    session.backend.deployment.require_workers(workers)
    return session.backend.deployment


def _rivals(settings: Settings) -> list[Code]:
    """The two schemes that a user chooses between, where the other settings allow them."""
    codes = []
    for scheme in ("min-weight", "hedged"):
        with suppress(InputError):
            codes.append(sketch(Settings.of(**replace(settings, scheme=scheme).arguments)))
    return codes
