"""A PCA as one execution of a stack, seen from the caller: starting it, and fetching its result."""

from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec.structs import replace

from kofn.api.components import read_pca
from kofn.backends.backend import Backend
from kofn.backends.inputs.chosen_columns import WHAT_COLUMNS_ARE, as_array, columns_in, is_mask
from kofn.errors import InputError, NotFound
from kofn.formats.arrays import labels_of
from kofn.formats.atomic_write import replacing
from kofn.pipeline.model.pca_options import PcaOptions
from kofn.pipeline.model.report import Report
from kofn.storage import keys

if TYPE_CHECKING:
    from kofn.backends.aws.caller.backend import AwsBackend


def stack_of(backend: Backend, method: str) -> "AwsBackend":
    """Give the backend if it is a stack's, and otherwise refuse the ``method``."""
    from kofn.backends.aws.caller.backend import AwsBackend  # boto3 is slow to import.

    if not isinstance(backend, AwsBackend):
        raise InputError(f"{method} is for a stack's executions: open one with kofn.aws() or --stack")
    return backend


def options_of(given: dict[str, Any]) -> PcaOptions:
    """Check a user's options, and put their columns into a list that JSON can hold."""
    if unknown := sorted(given.keys() - set(PcaOptions.__struct_fields__)):
        raise InputError(
            f"{unknown[0]!r} is no option of a PCA: they are {', '.join(PcaOptions.__struct_fields__)}"
        )
    return replace(PcaOptions(**given), columns=_listed(given.get("columns"))).checked()


def _listed(columns: Any) -> list[Any] | str | None:
    if columns is None or isinstance(columns, str):
        return columns
    if isinstance(columns, PathLike):
        return columns_in(Path(columns))
    given, names = as_array(columns), labels_of(columns)[0]
    if given.ndim != 1:
        raise InputError(WHAT_COLUMNS_ARE)
    if names and is_mask(given, len(given), has_labels=True):
        given = np.array(names)[given.astype(int).astype(bool)]
    return list(given.tolist())


def fetch(stack: "AwsBackend", report: Report, path: str | PathLike[str]) -> None:
    """Download the result of a PCA that is done, and convert it unless ``path`` is an .h5ad file."""
    try:
        if Path(path).suffix.lower() == ".h5ad":
            with replacing(Path(path)) as file:
                stack.store.copy_to(keys.pca_result(report.id), file)
            return
        with TemporaryDirectory(prefix=".kofn-", dir=Path(path).resolve().parent) as folder:
            stack.store.download(keys.pca_result(report.id), whole := Path(folder, "pca.h5ad"))
            read_pca(whole).write(path)
    except NotFound:
        raise NotFound(f"the result of run {report.id} has expired or been removed: run it again") from None
