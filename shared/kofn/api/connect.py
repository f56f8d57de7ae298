"""``local`` and ``aws`` open a cluster."""

from os import PathLike

from kofn.api.addresses import StackAddress, StoreAddress, addresses, local_backend
from kofn.api.cluster import Cluster
from kofn.backends.progress import Progress


def local(store: str | PathLike[str] | None = None, *, progress: Progress | None = None) -> Cluster:
    """Open a cluster whose workers are processes on this machine, for use in a ``with`` block.

    Args:
        store: The directory in which matrices and runs are kept. By default it is a temporary one, which is
            removed when the cluster closes.
        progress: An object that is told how the work goes.

    >>> import numpy as np, kofn
    >>> with kofn.local() as cluster:
    ...     M = cluster.encode(np.diag([1.0, 2.0, 3.0]))
    ...     (M.T @ np.ones(3)).round(9)
    array([1., 2., 3.])
    """
    backend = local_backend(store)
    addresses[backend] = StoreAddress(backend.store.uri(""), is_temporary=store is None)
    return Cluster(backend, progress)


def aws(
    stack: str = "Kofn",
    *,
    profile: str | None = None,
    region: str | None = None,
    progress: Progress | None = None,
) -> Cluster:
    """Open a cluster that has been deployed on AWS, for use in a ``with`` block.

    Args:
        stack: The name of the CloudFormation stack.
        profile: The AWS profile. Like the region and the endpoint, it defaults to the usual AWS settings.
        region: The AWS region.
        progress: An object that is told how the work goes.

    >>> with kofn.aws("Kofn") as stack:
    ...     stack.multiply([[1, 2], [0, 3]], [1, 1], workers=2, scheme="hedged").y
    array([1., 5.])
    """
    from kofn.backends.aws.caller.backend import AwsBackend  # boto3 is slow to import.
    from kofn.backends.aws.clients import Clients

    clients = Clients(profile, region)
    backend = AwsBackend(stack, clients)
    addresses[backend] = StackAddress(stack, profile, clients.session.region_name)
    return Cluster(backend, progress)
