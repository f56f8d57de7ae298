import itertools
import warnings

import pytest

import kofn


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write text or bytes to a new file, by default with a name that tells nothing."""
    folder, numbers = tmp_path_factory.mktemp("formats"), itertools.count()

    def written(content, suffix=""):
        path = folder / f"file{next(numbers)}{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return written


@pytest.fixture
def encode(cluster):
    with warnings.catch_warnings(action="error", category=kofn.KofnWarning):
        yield lambda A, **options: cluster.encode(A, 2, 0, scheme="hedged", **options)
