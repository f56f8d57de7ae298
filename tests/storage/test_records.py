"""Stored records."""

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st

import kofn
from kofn.pipeline.model.messages import Result, ResultTile
from kofn.storage import records

VALUES = [np.arange(3, dtype="u2"), np.eye(2), np.array([[1 + 2j]]), np.zeros((0, 4)), np.arange(5)[::2]]
STORED = b"".join(records.pack(Result("job", 3, 1.5, values=VALUES)))


def test_a_record_comes_back_as_it_was():
    result = records.unpack(STORED, Result, "it")
    assert (result.job, result.worker, result.finished) == ("job", 3, 1.5)
    for loaded, original in zip(result.values, VALUES, strict=True):
        np.testing.assert_array_equal(loaded, original, strict=True)


def test_the_safetensors_package_opens_a_record():
    tensors = safetensors.numpy.load(STORED)
    np.testing.assert_array_equal(tensors["1"], np.eye(2))
    assert tensors["2"].tolist() == [[[1, 2]]]


@given(st.integers(0, len(STORED) - 1), st.integers(0, 7))
def test_a_flipped_bit_is_noticed_or_harmless(place, bit):
    damaged = bytearray(STORED)
    damaged[place] ^= 1 << bit
    try:
        result = records.unpack(bytes(damaged), Result, "it")
    except kofn.DamagedRecord:
        return
    assert b"".join(records.pack(result)) == STORED


def test_every_truncation_is_noticed():
    for length in range(len(STORED)):
        with pytest.raises(kofn.DamagedRecord, match="it is damaged"):
            records.unpack(STORED[:length], Result, "it")


def test_a_newer_version_asks_for_an_upgrade():
    with pytest.raises(kofn.DamagedRecord, match=r"version 9.*upgrade"):
        records.unpack(STORED.replace(b'"kofn":"%d"' % records.VERSION, b'"kofn":"9"'), Result, "it")


def test_one_kind_does_not_open_as_another():
    with pytest.raises(kofn.DamagedRecord, match="a Result, not a Piece"):
        records.unpack(STORED, ResultTile, "it")
