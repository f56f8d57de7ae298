"""Removing what an execution has left in the bucket, once it has ended."""

from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.execution_plan import ExecutionPlan
from kofn.backends.aws.request import first_step
from kofn.pipeline.encode.encoder import discard
from kofn.pipeline.model.products import Product
from kofn.storage import keys, records
from kofn.storage.parallel import in_parallel


def clean_up(store: Bucket, job: str, *, succeeded: bool) -> None:
    """Leave only the run's records, its result, and a matrix that was to be kept. It is safe to repeat."""
    plan = records.find(store, keys.run(job, "plan"), ExecutionPlan)
    if plan and not plan.stored and not (succeeded and plan.request.encode_only):
        discard(store, plan.encoding)
    for folder in (keys.staged(job), keys.uploads(job), keys.tiles(job)):
        store.delete(folder)
    if plan and plan.request.pca:
        # The empty markers stay, since they are what stops a straggler.
        prefixes = [folder + keys.passes_of(job) for folder in keys.OF_PRODUCTS]
        list(in_parallel(lambda prefix: store.delete_all(prefix, but=("/closed",)), prefixes))
        if not succeeded:
            store.delete(keys.pca_result(job))
    elif plan and plan.product is Product.GRAM:
        store.delete(keys.tiles(first_step(job)))
