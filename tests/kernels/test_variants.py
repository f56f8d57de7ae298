"""Every variant of the kernel that this machine can run, held to scipy's bits.

test_sanitizers.py runs this file again, on a library that checks every access to memory.
"""

import numpy as np
import pytest

from kofn.kernels import build, compressed, native
from kofn.kernels.compressed import Compressed
from tests.kernels.products import LAYOUTS, line_lengths, matrix, products, vectors
from tests.support import same_bits


@pytest.fixture(params=[*native.installed().variants, "scipy"])
def kernel(request, monkeypatch):
    monkeypatch.setenv("KOFN_KERNEL", request.param)
    return request.param


def times(A, X, **options):
    """The product, written over numbers that would show if one were left or added to."""
    return Compressed(*A).times(X, np.full((A.shape[0], X.shape[1]), np.nan), **options)


@pytest.mark.skipif(not build.compilers(), reason="needs a C compiler")
def test_the_c_kernel_is_among_those_tested():
    assert "portable" in native.installed().variants, "run `make kernel`"


def test_every_type_layout_and_width_has_scipys_bits(kernel):
    for A, X in products():
        assert Compressed(*A).kernel == kernel
        assert same_bits(times(A, X), A.by_scipy(X)), (A, X.shape)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_x_may_be_strided_in_fortran_order_or_complex(kernel, layout):
    rng = np.random.default_rng(1)
    A = matrix(rng, layout, rng.integers(0, 20, 40), 30, "i2", "u2")
    for width in (1, 2, 7):
        X = vectors(rng, A, 2 * width)
        for given in (X[:, ::2], X[::-1, :width], np.asfortranarray(X), X.astype("f4"), X.view(complex)):
            assert same_bits(Compressed(*A).times(given), A.by_scipy(given))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_threads_share_the_lines(kernel, layout, monkeypatch):
    monkeypatch.setattr(compressed, "_LEAST_TERMS", 1)
    rng, reordered = np.random.default_rng(2), False
    for threads in (2, 3, 7):
        for width in (1, 2, 5, 20, 70):
            for lengths in line_lengths(rng):
                A = matrix(rng, layout, lengths, 6, "f4", "u2")
                X = vectors(rng, A, width)
                Y, reference = times(A, X, threads=threads), A.by_scipy(X)
                bound = 1e-13 * A._replace(values=abs(A.values)).by_scipy(abs(X))
                assert (abs(Y - reference) <= bound).all(), (A, width, threads)
                reordered |= not same_bits(Y, reference)
    # Only the threads of a CSC product add up sums of their own, which also shows that there were several.
    assert reordered == (layout == "csc" and kernel != "scipy")
