"""A file that is written in pages, and joined in the bucket."""

import io

import numpy as np
import pytest

from kofn.backends.aws import large_files
from kofn.backends.aws.bucket import Bucket, Extract
from tests.simulation.network import drop, refuse


@pytest.fixture
def store(cloud, monkeypatch):
    for name, value in (("PAGE", 100), ("LEAST_PART", 60), ("_PAGES_KEPT", 3), ("_LARGEST_PART", 250)):
        monkeypatch.setattr(large_files, name, value)
    return Bucket(cloud.clients("driver"), "bucket")


@pytest.mark.parametrize("seed", range(20))
def test_writes_anywhere_give_the_file_that_memory_would(cloud, store, seed):
    rng, paged, plain = np.random.default_rng(seed), large_files.PagedFile(store, "pages/"), io.BytesIO()
    for _ in range(30):
        place, content = int(rng.integers(1500)), rng.bytes(rng.integers(1, 250))
        for file in (paged, plain):
            file.seek(place)
            file.write(content)
            file.seek(place // 2)
        assert paged.read(170) == plain.read(170)
    whole, (start, stop) = plain.getvalue(), sorted(rng.integers(paged.size, size=2).tolist())
    cloud.write("middle", middle := rng.bytes(stop - start))
    extracts = [
        *paged.extracts(0, start),
        Extract("middle", 0, len(middle)),
        *paged.extracts(stop, paged.size),
    ]
    large_files.concatenate(store, "file", extracts)
    assert cloud.objects["file"] == whole[:start] + middle + whole[stop:]


def test_large_parts_are_copied_by_the_bucket_and_a_failure_leaves_no_file(cloud, store):
    cloud.write("large", content := bytes(range(250)) * 4)
    with (
        cloud.before("UploadPartCopy", refuse(403, "AccessDenied"), skip=2),
        pytest.raises(Exception, match="Denied"),
    ):
        large_files.concatenate(store, "file", [Extract("large", 0, 1000)])
    assert (cloud.keys("file"), cloud.uploads) == ([], {})
    with cloud.before("GetObject") as reads, cloud.after("CompleteMultipartUpload", drop, times=1):
        large_files.concatenate(store, "file", [Extract("large", 0, 1000)])
    assert (cloud.objects["file"], reads.hits) == (content, [])
