"""Short names for array types whose elements may be real, complex or residues."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Bytes: TypeAlias = bytes | memoryview

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

    CSR: TypeAlias = csr_array[Any, tuple[int, int]]
    CSC: TypeAlias = csc_array[Any]
else:
    from scipy.sparse import csc_array as CSC
    from scipy.sparse import csr_array as CSR

Matrix: TypeAlias = CSR | CSC | Array
