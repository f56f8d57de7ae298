"""Round trips through every format, and damage that gives only a KofnError or a valid matrix."""

import bz2
import gzip
import itertools
import lzma
import re
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import kofn
from kofn.formats.text import wellformed
from tests.formats.samples import WRITERS

doubles = st.floats(allow_nan=False, allow_infinity=False)
SAMPLE = sp.coo_array(np.array([[1.5, 0, -2e-3], [0, 0, 40], [7, 1e10, 0.25]]))


@st.composite
def matrices(draw):
    dense = draw(
        arrays(float, st.tuples(st.integers(1, 7), st.integers(1, 7)), elements=st.just(0.0) | doubles)
    )
    dense[-1, -1] = 1  # Some formats show their shape by the largest index alone.
    return sp.coo_array(dense)


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=25)
@given(matrices(), st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress]))
def test_round_trip_under_any_compression_and_no_name(write, form, A, compress):
    np.testing.assert_array_equal(
        kofn.read_matrix(write(compress(WRITERS[form](A)))).toarray(), A.toarray(), strict=True
    )


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        place = rng.integers(len(content) + 1)
        pieces = [
            b"",
            b" ",
            b"\n",
            b"-",
            b",",
            b".",
            b'"',
            b"9" * 25,
            b"\0",
            b"\xff",
            b"e",
            b":",
            rng.bytes(1),
            rng.bytes(4),
        ]
        piece = pieces[rng.integers(len(pieces))]
        content[place : place + rng.choice([0, len(piece), len(piece), 3, 10**6])] = piece
    return bytes(content)


TEXTS = {
    "table": b'Loads\n\n;a;b\n1;1,5;"2"\n2;-3;4,25\n',
    "json": b'{"x": [[1, 2.5], [3, 4e1]]}',
    "edges": b"# g\n0 1\n1 2\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [*WRITERS, *TEXTS])
def test_damage_gives_a_named_refusal_or_a_valid_result(write, form):
    content, rng, refused = TEXTS.get(form) or WRITERS[form](SAMPLE), np.random.default_rng(0), 0
    for _ in range(150):
        path = write(damaged(content, rng))
        try:
            found = (kofn.read_vector if form == "table" else kofn.read_matrix)(path, max_bytes=10**6)
        except kofn.InputError as error:
            assert path.name in str(error)
            refused += 1
        else:
            assert np.isfinite(found @ np.full(found.shape[-1], 1e-9)).all()
    assert refused > 10


NUMBER = rb"(?=[-+\d.])[-+]?\d*\.?\d*(?:[eE][-+]?\d+)?"
PARTS = ["", "-", "+"], ["", "0", "917"], ["", ".", ".5", ".062"], ["", "e3", "E12", "e-07", "E+1"]
NUMBERS = [text for text in map("".join, itertools.product(*PARTS)) if re.fullmatch(NUMBER, text.encode())]


def sound_lines(indices, values):
    """Lines of the grammar. ``from_regex`` would take many times as long to draw them."""
    gap = st.sampled_from([" ", "\t", "\r", "  ", " \t\r"])
    margin, index = st.just("") | gap, st.sampled_from(["0", "7", "42", "0012345678901"])
    first, *others = [index] * indices + [st.sampled_from(NUMBERS)] * values
    parts = st.tuples(margin, first, *(part for field in others for part in (gap, field)), margin)
    return parts.map("".join).map(str.encode)


@pytest.mark.parametrize(("indices", "values"), [(2, 0), (1, 1), (1, 2)])
@given(data=st.data(), chunk=st.sampled_from([1, 50, 1000]))
def test_the_fast_grammar_check_agrees_with_a_regular_expression(indices, values, data, chunk):
    grammar = re.compile(rb"[ \t\r]*%b[ \t\r]*" % rb"[ \t\r]+".join([rb"\d+"] * indices + [NUMBER] * values))
    lines = data.draw(st.lists(sound_lines(indices, values) | st.just(b""), min_size=1, max_size=8))
    spoiled = data.draw(st.integers(0, len(lines) - 1))
    at = data.draw(st.integers(0, len(lines[spoiled])))
    insertion = data.draw(st.text("1 .-+eE\tx,", max_size=2)).encode()
    lines[spoiled] = lines[spoiled][:at] + insertion + lines[spoiled][at:]
    filled = [line for line in lines if line.strip()]
    expected = len(filled) if all(map(grammar.fullmatch, filled)) else None
    with mock.patch.object(wellformed, "_CHUNK", chunk):
        assert wellformed.count_lines(b"\n".join(lines) + b"\n", 0, indices, values) == expected


@pytest.mark.parametrize("value", ["-", ".", "-.", "-e5", ".e5", "1e", "1e+", "1.2.3", "1e5e5", "--1", "1 2"])
def test_what_only_begins_like_a_number_is_refused(tmp_path, value):
    (tmp_path / "A.mtx").write_text(f"%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 {value}\n")
    with pytest.raises(kofn.InputError, match="line 3"):
        kofn.read_matrix(tmp_path / "A.mtx")


@pytest.mark.parametrize("suffix", [".npy", ".txt", ".csv", ".mtx", ".MAT"])
@settings(max_examples=25)
@given(
    st.sampled_from([(1,), (4,), (3, 3)]).flatmap(lambda shape: arrays(float, (*shape, 2), elements=doubles)),
    st.booleans(),
)
def test_a_result_comes_back_to_the_last_bit(write, suffix, parts, is_complex):
    y = parts.view(complex)[..., 0] if is_complex else parts[..., 0]
    kofn.Output(path := write(b"", suffix)).write_product(y)
    np.testing.assert_array_equal(kofn.read_vector(path), y)
