"""Arithmetic in residues, in every variant that this machine can run, against Python's integers.

test_neon.py and test_sanitizers.py run ``TestResidues`` again.
"""

import math
from fractions import Fraction

import numpy as np
import pytest

from kofn.kernels import dense, native, residues
from kofn.kernels.residues import NUMBER, PRIMES, ResidueMatrix, Residues, from_lanes, lanes

LARGEST = 2**29 - 1
"""The largest residue that may come in. It exceeds every prime."""
FOLD = 48
INTEGER_TYPES = ("u1", "i1", "u2", "i2", "f2", "f4", "u4", "i4", "i8")


@pytest.fixture(params=[*native.installed().variants, "scipy"])
def kernel(request, monkeypatch):
    monkeypatch.setenv("KOFN_KERNEL", request.param)


@pytest.fixture(params=[4, 2], ids=["four primes", "two primes"])
def field(request):
    return Residues(request.param)


def drawn(rng, shape, dtype=NUMBER):
    """Residues of which the first row and many others are the largest."""
    values = rng.integers(LARGEST, size=(*shape, dtype.itemsize // 4))
    values[rng.random(values.shape) < 0.7] = values[:1] = LARGEST
    return from_lanes(values)


def whole_numbers(rng, count, code):
    """Integers in a stored type, most of them at the ends of its range."""
    limits = {"f2": (-2048, 2048), "f4": (-(2**48), 2**48), "i8": (-(2**48), 2**48)}
    least, most = limits.get(code) or (np.iinfo(code).min, np.iinfo(code).max)
    return np.clip(rng.integers(least - most, 3 * most, count), least, most).astype(code)


def in_python(values):
    """What stored values stand for in each of the four lanes."""
    if values.dtype.kind == "V":
        return np.tile(lanes(values), 16 // values.itemsize).astype(object)
    return values.astype(np.int64).astype(object)[..., None].repeat(4, axis=-1)


def numbers_of(field, digits):
    """The numbers that hold these digits, of shape (rows, digits, m)."""
    each, (rows, count, m) = 4 // field.primes, digits.shape
    grouped = digits.reshape(rows, count // each, each, m).swapaxes(2, 3)
    return from_lanes((grouped.repeat(field.primes, axis=3) % field.moduli.astype(object)).astype(np.int64))


def same(field, numbers, expected):
    return (
        lanes(numbers).tolist()
        == (expected % field.moduli.astype(object))[..., : numbers.itemsize // 4].tolist()
    )


@pytest.mark.usefixtures("kernel")
class TestResidues:
    @pytest.mark.parametrize("layout", ["csr", "csc"])
    def test_sparse_products(self, field, layout, monkeypatch):
        monkeypatch.setattr(residues, "_LEAST_TERMS", 1)
        rng, lengths = np.random.default_rng(0), [3 * FOLD + 5, 0, 0, 1, FOLD, FOLD + 1, 7, 0]
        pointers, lines = np.cumsum([0, *lengths]), np.repeat(np.arange(len(lengths)), lengths)
        kinds = [
            drawn(rng, lines.shape, field.entry),
            *(whole_numbers(rng, len(lines), c) for c in INTEGER_TYPES),
        ]
        for values in kinds:
            for index, width, threads in (("u2", 1, 1), ("i4", 1, 3), ("i8", 1, 1), ("i4", 15, 2)):
                indices = rng.integers(-1, 6, len(lines)).clip(0, 4).astype(index)
                M = ResidueMatrix(
                    (len(lengths), 5), "csr", values, indices, pointers.astype("i8" if width > 1 else "i4")
                )
                M, rows, columns = (M, lines, indices) if layout == "csr" else (M.T, indices, lines)
                X, expected = drawn(rng, (M.shape[1], width)), np.zeros((M.shape[0], width, 4), object)
                np.add.at(expected, rows, in_python(values)[:, None] * in_python(X)[columns])
                assert same(field, field.matmul(M, X, drawn(rng, expected.shape[:2]), threads), expected)

    @pytest.mark.parametrize(
        "shape", [(7, 2 * FOLD + 3, 8), (4, 21 * FOLD, 1), (4, 3, 135), (0, 2, 2), (2, 0, 2)]
    )
    def test_dense_products(self, field, shape, monkeypatch):
        monkeypatch.setattr(residues, "_LEAST_TERMS", 1)
        monkeypatch.setattr(residues, "_WIDENED_AT_ONCE", 500)
        rng = np.random.default_rng(1)
        M, X = drawn(rng, shape[:2], field.entry), drawn(rng, shape[1:])
        expected = (in_python(M)[:, :, None] * in_python(X)).sum(axis=1)
        for form, threads in ((M, 1), (np.asfortranarray(M), 1), (M, 2), (np.asfortranarray(M), 3)):
            assert same(field, field.matmul(form, X, drawn(rng, shape[::2]), threads), expected)

    def test_the_largest_sums_do_not_overflow(self, field):
        terms = 20 * FOLD
        X = from_lanes(np.full((terms, 1, 4), LARGEST))
        for value in (2**48, -1, -(2**48), 2**48 - 2**28 - 1, 2**48 - 1):
            M = ResidueMatrix(
                (1, terms), "csr", np.full(terms, value), np.arange(terms), np.array([0, terms])
            )
            assert same(field, field.matmul(M, X), np.full((1, 1, 4), terms * value * LARGEST, object))

    def test_adding_multiples(self, field):
        rng = np.random.default_rng(2)
        for values in (
            drawn(rng, (9,), field.entry),
            whole_numbers(rng, 9, "i8"),
            whole_numbers(rng, 9, "u1"),
        ):
            for places in (None, rng.permutation(20)[:9]):
                total = drawn(rng, (9 if places is None else 20,), field.entry)
                factor = from_lanes(np.resize(lanes(drawn(rng, (2,), field.entry))[1], (1, 4)))
                where, expected = slice(None) if places is None else places, in_python(total)
                expected[where] += in_python(values) * in_python(factor)
                field.add_multiple(total, values, factor[0], places)
                assert same(field, total[where], expected[where])

    @pytest.mark.parametrize("count", [1, 4])
    def test_the_digits_add_up_to_the_rounded_value(self, field, count):
        rng, each, bits = np.random.default_rng(3), 4 // field.primes, 29 * field.primes - 49
        top = each * count * bits - 1
        edges = [0, 0.5, 1.5, 2.5, 2.0**-1074, 2.0**top, np.nextafter(2.0**top, 0), 2.0 ** (bits - 1) + 0.5]
        values = np.r_[
            edges, np.negative(edges), rng.uniform(-1, 1, 200) * 2.0 ** rng.integers(top, size=200)
        ]
        exponents = np.array([0, 700, -1060])
        x = np.ldexp(values[:, None], exponents)
        split = lanes(field.split(x, exponents, count, bits))
        assert (split < field.moduli).all()
        digits = (
            residues.integers(split.reshape(len(x), count, 3, each, -1)).swapaxes(2, 3).reshape(len(x), -1, 3)
        )
        assert abs(digits).max() == 2 ** (bits - 1)
        joined = sum(digits[:, place] << bits * place for place in range(each * count))
        scales = [Fraction(2) ** exponent for exponent in exponents.tolist()]
        assert joined.tolist() == [
            [round(Fraction(v) / s) for v, s in zip(row, scales, strict=True)] for row in x
        ]

    @pytest.mark.parametrize("count", [1, 2, 4])
    def test_joining_gives_the_nearest_double(self, field, count, monkeypatch):
        monkeypatch.setattr(dense, "_LEAST_BYTES", 1)
        rng, bits, places = np.random.default_rng(4), 29 * field.primes - 49, count * 4 // field.primes
        largest = math.prod(PRIMES[: field.primes]) * 48 // 100
        products = np.array(
            [
                largest * int(v) >> 62 + int(rng.integers(2) * rng.integers(120))
                for v in rng.integers(-(2**62), 2**62, 300 * places)
            ],
            object,
        ).reshape(150, places, 2)
        products[:20] = 0
        products[1], products[2], products[3, 0], products[4, 0] = largest, -largest, 2**53 + 1, -(2**54) - 2
        if field.primes == 4:  # Ties and their neighbours, where the quick conversion begins.
            products[7, 0], products[8, 0] = (
                (2**53 + 1 << 11) + np.array([0, 1], object),
                -(2**53 + 1 << 11) - 1,
            )
        if places > 1:  # Terms that cancel, and ties that only the last digit breaks.
            products[5, :2], products[6, -1], products[6, 0] = [[(-5 << bits) + 1], [5]], 2**53 + 1, [1, -1]
        rows, vectors = np.r_[np.zeros(100, int), rng.integers(-1400, 900, 49), -20_000], np.array([0, -9])
        totals = sum(products[:, place] << bits * place for place in range(places))
        with np.errstate(over="ignore"):
            expected = np.ldexp(totals.astype(float), rows[:, None] + vectors)
        assert field.join(numbers_of(field, products), rows, vectors, bits).tobytes() == expected.tobytes()


def test_the_primes_are_primes():
    assert all((prime % np.arange(2, math.isqrt(prime) + 1)).all() for prime in PRIMES)


def test_arrays_that_do_not_fit_never_reach_the_kernel():
    field, X = Residues(), np.zeros((3, 2), NUMBER)
    for wrong in (
        lambda: field.matmul(X, X),
        lambda: field.matmul(X.T, X, np.zeros((2, 1), NUMBER)),
        lambda: field.matmul(np.zeros((2, 3)), X),
        lambda: field.add_multiple(X, X[:2], X[0, 0]),
        lambda: field.add_multiple(X, X[0], X[0, 0], np.array([0, 6])),
        lambda: field.split(np.zeros((3, 2)), np.zeros(1), 1, 67),
        lambda: field.join(X[:, None], np.zeros(2), np.zeros(2), 67),
    ):
        with pytest.raises(ValueError, match=r"cannot|needs|must|no places"):
            wrong()
