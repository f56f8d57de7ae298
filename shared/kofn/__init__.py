"""kofn computes sparse matrix products that finish when any k of n workers answer.

The names in ``__all__`` are the public interface; the subpackages are internal.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from kofn.errors import (
    AwsError,
    Cancelled,
    DamagedRecord,
    DeadlineExceeded,
    InaccurateProduct,
    InputError,
    KofnError,
    KofnWarning,
    NotFound,
    RunError,
    StoreError,
    TooLarge,
    TooManyFailures,
)

if TYPE_CHECKING:
    from kofn.api.addresses import default_store
    from kofn.api.cluster import Cluster
    from kofn.api.columns import seems_transposed, top_columns, variable_genes
    from kofn.api.components import PrincipalComponents, read_pca
    from kofn.api.connect import aws, local
    from kofn.api.doctor import diagnose
    from kofn.api.matrix import CodedMatrix
    from kofn.api.pca import pca
    from kofn.api.plan import Plan
    from kofn.api.run import Run
    from kofn.api.work import work
    from kofn.backends.progress import Progress
    from kofn.coding.stability import worst_condition
    from kofn.formats.output_files import Output
    from kofn.formats.reading import read_matrix, read_vector
    from kofn.kernels.dense import cores
    from kofn.kernels.native import kernel
    from kofn.pipeline.model.code import Code
    from kofn.pipeline.model.report import Report, format_bytes

__version__ = "0.1.0"

__all__ = [
    "AwsError",
    "Cancelled",
    "Cluster",
    "Code",
    "CodedMatrix",
    "DamagedRecord",
    "DeadlineExceeded",
    "InaccurateProduct",
    "InputError",
    "KofnError",
    "KofnWarning",
    "NotFound",
    "Output",
    "Plan",
    "PrincipalComponents",
    "Progress",
    "Report",
    "Run",
    "RunError",
    "StoreError",
    "TooLarge",
    "TooManyFailures",
    "aws",
    "cores",
    "default_store",
    "diagnose",
    "format_bytes",
    "kernel",
    "local",
    "pca",
    "read_matrix",
    "read_pca",
    "read_vector",
    "seems_transposed",
    "top_columns",
    "variable_genes",
    "work",
    "worst_condition",
]

# Imported on first use, so that `kofn --help` and a worker's cold start pay only for what they need.
_HOMES = {
    "Cluster": "api.cluster",
    "Code": "pipeline.model.code",
    "CodedMatrix": "api.matrix",
    "Output": "formats.output_files",
    "Plan": "api.plan",
    "PrincipalComponents": "api.components",
    "Progress": "backends.progress",
    "Report": "pipeline.model.report",
    "Run": "api.run",
    "aws": "api.connect",
    "cores": "kernels.dense",
    "default_store": "api.addresses",
    "diagnose": "api.doctor",
    "format_bytes": "pipeline.model.report",
    "kernel": "kernels.native",
    "local": "api.connect",
    "pca": "api.pca",
    "read_matrix": "formats.reading",
    "read_pca": "api.components",
    "read_vector": "formats.reading",
    "seems_transposed": "api.columns",
    "top_columns": "api.columns",
    "variable_genes": "api.columns",
    "work": "api.work",
    "worst_condition": "coding.stability",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())

if not TYPE_CHECKING:  # Hidden from type checkers, which would otherwise accept any attribute.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'kofn' has no attribute {name!r}")
        return getattr(import_module(f"kofn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
