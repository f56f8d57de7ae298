"""The C kernel checks nothing, so arrays that would lead it astray must be refused before it sees them."""

import numpy as np
import pytest

import kofn
from kofn.kernels.compressed import Compressed

# Three lines, whose indices are below 4.
SOUND = {
    "values": np.array([1, 2, 3], "u1"),
    "indices": np.array([0, 3, 1], "i4"),
    "pointers": np.array([0, 2, 2, 3], "i4"),
}
SHAPES = {"csr": (3, 4), "csc": (4, 3)}

DAMAGE = {
    "an index one too large": {"indices": np.array([0, 4, 1], "i4")},
    "a negative index": {"indices": np.array([0, 3, -1], "i4")},
    "the largest narrow index": {"indices": np.array([65535, 3, 1], "u2")},
    "an index that is sound in its low bits": {"indices": np.array([0, 1 << 32, 1], "i8")},
    "pointers that start late": {"pointers": np.array([1, 2, 2, 3], "i4")},
    "pointers that start below zero": {"pointers": np.array([-1, 2, 2, 3], "i4")},
    "pointers that go backwards": {"pointers": np.array([0, 2, 1, 3], "i4")},
    "a pointer past the entries": {"pointers": np.array([0, 9, 9, 3], "i4")},
    "pointers whose differences overflow": {"pointers": np.array([0, 2**31 - 1, -(2**31) + 4, 3], "i4")},
    "pointers that end late": {"pointers": np.array([0, 2, 2, 4], "i8")},
    "pointers that end early": {"pointers": np.array([0, 2, 2, 2], "i8")},
    "too few pointers": {"pointers": np.array([0, 2, 3], "i4")},
    "too many pointers": {"pointers": np.array([0, 2, 2, 3, 3], "i4")},
    "no pointers": {"pointers": np.array([], "i4")},
    "too few values": {"values": SOUND["values"][:2]},
    "too few indices": {"indices": SOUND["indices"][:2]},
    **{f"{name} in two dimensions": {name: array[:, None]} for name, array in SOUND.items()},
    **{
        f"{name} of type {code}": {name: SOUND[name].astype(code)}
        for name, codes in {
            "values": ("i8", "u8", "?", "c8", "O", ">f8"),
            "indices": ("u1", "i2", "u4", "f8", ">i4"),
            "pointers": ("u2", "u8", "f8", ">i8"),
        }.items()
        for code in codes
    },
}


@pytest.mark.parametrize("layout", SHAPES)
def test_the_undamaged_arrays_multiply(layout):
    A = np.array([[1, 0, 0, 2], [0, 0, 0, 0], [0, 3, 0, 0]])
    M = Compressed(SHAPES[layout], layout, **SOUND)
    assert (M.times(np.eye(M.shape[1])) == (A if layout == "csr" else A.T)).all()


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_arrays_are_refused(damage):
    for layout, shape in SHAPES.items():
        with pytest.raises(kofn.DamagedRecord):
            Compressed(shape, layout, **SOUND | DAMAGE[damage])


@pytest.mark.parametrize("shape", [(3, 3), (4, 4), (3, -4), (-1, 4), (3, 1 << 63)])
def test_a_shape_that_does_not_fit_is_refused(shape):
    with pytest.raises(kofn.DamagedRecord):
        Compressed(shape, "csr", **SOUND)


@pytest.mark.parametrize(
    ("X", "out"),
    [
        (np.ones((3, 2)), None),
        (np.ones(4), None),
        (np.ones((4, 2)), np.empty((2, 2))),
        (np.ones((4, 2)), np.empty((3, 2), "f4")),
        (np.ones((4, 2)), np.empty((3, 2), order="F")),
        (np.ones((4, 2)), np.frombuffer(bytes(48)).reshape(3, 2)),
    ],
    ids=["short X", "flat X", "short out", "narrow out", "out by columns", "read-only out"],
)
def test_an_x_or_an_out_that_does_not_fit_is_refused(X, out):
    with pytest.raises(ValueError, match="shape"):
        Compressed((3, 4), "csr", **SOUND).times(X, out)
