"""Users' files in S3."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from kofn.backends.aws.bucket import Bucket, split_uri
from kofn.backends.aws.clients import Clients
from kofn.errors import AwsError, InputError

T = TypeVar("T")


def read(clients: Clients, uri: str, reader: Callable[..., T]) -> T:
    """Download a file and give it to one of the readers in ``kofn.formats``."""
    bucket, key = split_uri(uri)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input" + "".join(Path(key).suffixes[-2:]))
        try:
            Bucket(clients, bucket).download(key, path)
        except AwsError as error:
            raise InputError(
                f"{error}. Put the file in the stack's bucket, or deploy with -c inputBuckets={bucket}"
            ) from None
        return reader(path, name=uri)
