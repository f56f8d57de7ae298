"""Loading the C library, and choosing which of its variants multiplies."""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kofn._types import Array
from kofn.errors import InputError
from kofn.kernels.build import library_name

_CODES = ("u1", "i1", "u2", "i2", "f2", "f4", "u4", "i4", "f8", "i8", "V8", "V16")
TYPES = {np.dtype(code): number for number, code in enumerate(_CODES)}
"""The number that each stored type has in matrix.h."""

VALUE_TYPES = frozenset(list(TYPES)[: _CODES.index("i8")])
"""The types that can stand for doubles."""

Variant = Callable[["Arrays", bool, int, int, int, int, int], None]
"""An entry point of multiply.c. X and Y are given by their addresses."""


class Arrays(ctypes.Structure):
    """A compressed matrix as matrix.h declares it. It does not keep the arrays alive."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("values", "indices", "pointers")),
        *((name, ctypes.c_int32) for name in ("value_type", "index_type", "pointer_type")),
    )

    @classmethod
    def of(cls, *arrays: Array) -> "Arrays":
        return cls(*(array.ctypes.data for array in arrays), *(TYPES[array.dtype] for array in arrays))


class Library(NamedTuple):
    """The variants of the C kernel that this machine can run."""

    variants: dict[str, Variant]
    """By name, with the fastest first."""
    problem: str | None = None
    """Why they are not used unless they are asked for, or why there are none, and what to do about it."""
    gram_matrix: Callable[["Arrays", int, int, int, int], None] | None = None
    """The one function that all variants share."""
    loaded: ctypes.CDLL | None = None


def load(path: Path) -> Library:
    """The variants in the library at ``path`` that this processor has the instructions for."""
    fix = "install a C compiler (gcc or clang), and install kofn again with --force-reinstall --no-cache-dir"
    if not path.exists():
        return Library({}, f"the C kernel has not been built: {fix}")
    try:
        return _bound(ctypes.CDLL(str(path)))
    except (OSError, AttributeError) as error:  # The second is for a function that the library lacks.
        return Library({}, f"the C kernel does not load on this machine ({error}): {fix}")


def _bound(library: ctypes.CDLL) -> Library:
    """Declare the library's functions, and try its variants."""
    library.kofn_fastest.restype = ctypes.c_char_p
    # On Windows, gcc does not align the stack for AVX2's registers, so that variant may crash.
    fastest = "portable" if sys.platform == "win32" else library.kofn_fastest().decode()
    variants: dict[str, Variant] = {}
    size, address, gram_matrix = ctypes.c_int64, ctypes.c_void_p, library.kofn_gram_matrix
    gram_matrix.argtypes, gram_matrix.restype = (ctypes.POINTER(Arrays), size, address, size, address), None
    for name in (fastest, "portable"):
        variants[name] = function = getattr(library, f"kofn_{name}")
        function.argtypes = (ctypes.POINTER(Arrays), ctypes.c_int, size, size, address, address, size)
        function.restype = None
    problem = None
    if not all(map(_rounds_as_scipy, variants.values())):
        problem = "this build of scipy fuses multiplications with additions, so the C kernel's last bits "
        problem += f"differ from scipy's: set KOFN_KERNEL={next(iter(variants))} if speed matters more"
    return Library(variants, problem, gram_matrix, library)


def _rounds_as_scipy(variant: Variant) -> bool:
    """Compare a small product, for one vector and for a batch."""
    A = sp.csr_array(np.sin(np.arange(1.0, 65.0)).reshape(8, 8))
    for width in (1, 5):
        X, Y = np.cos(np.arange(8.0 * width)).reshape(8, width), np.empty((8, width))
        variant(Arrays.of(A.data, A.indices, A.indptr), False, 0, 8, X.ctypes.data, Y.ctypes.data, width)
        if not np.array_equal(Y, A @ X):
            return False
    return True


@cache
def installed() -> Library:
    """The library that was built when kofn was installed."""
    return load(Path(__file__).with_name(library_name()))


def kernel() -> str:
    """Name the kernel that multiplies on this machine.

    kofn's C kernel is built when kofn is installed where there is a C compiler. Its fastest variant is used,
    unless the environment variable ``KOFN_KERNEL`` names another. ``kofn doctor`` says why scipy is used
    instead, and a run's report says what a stack's workers used.

    Returns:
        "avx2", "neon" or "portable" for a variant of the C kernel, or else "scipy".

    >>> kofn.kernel() in ("avx2", "neon", "portable", "scipy")
    True
    """
    variants, problem, *_ = installed()
    names = [*variants, "scipy"]
    chosen = os.environ.get("KOFN_KERNEL") or ("scipy" if problem else names[0])
    if chosen not in names:
        why = f"; {problem}" if problem else ""
        raise InputError(f"KOFN_KERNEL is {chosen!r}, but this machine can run only {', '.join(names)}{why}")
    return chosen


def residue_kernel() -> str:
    """Name the kernel for residues. They are never rounded, so it does not matter how scipy rounds."""
    return kernel() if os.environ.get("KOFN_KERNEL") else next(iter(installed().variants), "scipy")


def call(variant: str, function: str, *arguments: Array | int | None) -> None:
    """Call a function of residues.c, with contiguous arrays, null pointers and 64-bit integers."""
    entry = getattr(installed().loaded, f"kofn_{variant}_{function}")
    entry(*(ctypes.c_void_p(a.ctypes.data if isinstance(a, np.ndarray) else a) for a in arguments))
