"""A plan estimates what a matrix would take, before anything is stored."""

from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from msgspec.structs import asdict, replace

from kofn.backends.inputs.intake import Sizes, taken_in
from kofn.backends.session import Session
from kofn.errors import InputError
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.pipeline.encode.staging import run_nnz
from kofn.pipeline.estimate.survey import survey
from kofn.pipeline.model.code import Code, design, sketch
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.settings import Settings
from kofn.storage.directory import DirectoryStore


class Plan:
    """A plan holds the estimates for one matrix. ``Cluster.plan`` makes it, and ``kofn plan`` prints it.

    Attributes:
        code: The code that the encoding would use.
    """

    def __init__(self, code: Code, facts: dict[str, Any]) -> None:
        self.code = code
        self._facts = facts

    def summary(self) -> dict[str, Any]:
        """Return the estimates.

        Returns:
            A dictionary of JSON values: sizes, memory, times and costs on AWS, and which scheme suits.

        >>> cluster.plan(np.eye(90)).summary()["nnz"]
        90
        """
        return deepcopy(self._facts)

    def __repr__(self) -> str:
        rows, columns = self._facts["shape"]
        return (
            f"<Plan for a {rows:,} × {columns:,} matrix with {self._facts['nnz']:,} nonzeros: {self.code!r}>"
        )


def make_plan(
    session: Session, source: Any, mode: JoinMode | None, settings: Settings, reader: Reader
) -> Plan:
    """Read the matrix ``source``, count what each worker would hold, and estimate the costs.

    Costs are those of the session's stack or, on one machine, of a default stack with enough workers.
    """
    from kofn.backends.aws import capacity  # boto3 is slow to import.
    from kofn.backends.aws.caller.backend import AwsBackend
    from kofn.backends.aws.caller.forecast import forecast
    from kofn.backends.aws.deployment import DEFAULTS

    stack = replace(
        DEFAULTS, lambda_workers=max(DEFAULTS.lambda_workers, settings.workers - DEFAULTS.ec2_workers)
    )
    if isinstance(session.backend, AwsBackend):
        stack = session.backend.deployment
        stack.require_workers(settings.workers)
    session.progress.stage("designing the code")
    encoding = Encoding.new(settings, design(settings))
    most_nnz = capacity.most_nnz(stack, encoding.code)
    session.progress.stage("reading")
    matrix = session.backend.open_matrix(source, mode, reader, run_nnz(most_nnz))
    with TemporaryDirectory(prefix="kofn-plan-") as folder:
        scratch, sizes = DirectoryStore(Path(folder)), Sizes(most_nnz, most_nnz)
        with taken_in(matrix, reader, scratch, settings.products, sizes, session.progress) as intake:
            session.progress.stage("counting")
            info, _, cuts = intake.stripes(encoding)
            found = survey(encoding, _rivals(settings), info, cuts)
    facts = forecast(encoding, found, stack)
    facts |= {"notes": reader.notes, "warnings": encoding.code._caveats() + facts["warnings"]}
    return Plan(encoding.code, facts)


def _rivals(settings: Settings) -> list[Code]:
    """The two schemes that a user chooses between, where the other settings allow them."""
    codes = []
    for scheme in ("min-weight", "hedged"):
        with suppress(InputError):
            codes.append(sketch(Settings.of(**asdict(replace(settings, scheme=scheme)))))
    return codes
