"""What executions remember of a matrix's workers, from one to the next."""

from msgspec.structs import replace

from kofn.backends.aws.bucket import Bucket
from kofn.pipeline.model.history import WorkerHistory
from kofn.pipeline.model.job import Job
from kofn.pipeline.model.manifest import Manifest
from kofn.pipeline.model.products import Product
from kofn.storage import keys, records

_STAYS_WARM = 360.0  # Seconds. Nearly all idle sandboxes last so long.


def recall(store: Bucket, manifest: Manifest, product: Product) -> WorkerHistory:
    """The history of the last execution. If that is long ago, the workers must load their shares again."""
    key = _key(manifest, product)
    history = records.find(store, key, WorkerHistory) or WorkerHistory()
    if history.warm and not list(store.written_within(key, _STAYS_WARM)):
        return replace(history, warm=frozenset())
    return history


def remember(store: Bucket, job: Job, history: WorkerHistory) -> None:
    if history != job.history:
        records.save(store, _key(job.manifest, job.product), history)


def _key(manifest: Manifest, product: Product) -> str:
    """Other stripes, or another number of workers, make other shares."""
    encoding = manifest.encoding
    return keys.history(f"{encoding.id}-{manifest.served_by(product)}-{encoding.settings.workers}")
