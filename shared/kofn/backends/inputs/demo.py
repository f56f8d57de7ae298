"""A problem to try kofn on."""

import numpy as np
import scipy.sparse as sp

from kofn._types import CSC, Array
from kofn.formats.arrays import as_matrix
from kofn.pipeline.model.injected_faults import InjectedFaults


def plate(side: int = 100) -> tuple[CSC, Array]:
    """The stiffness matrix of a square plate, and a displacement of it.

    The mesh has ``side`` × ``side`` nodes with three unknowns each. As in real models, the material
    varies over six orders of magnitude, and so do the columns.
    """
    rng = np.random.default_rng(0)
    corner = (side * np.arange(side - 1)[:, None] + np.arange(side - 1)).reshape(-1, 1)
    unknowns = (3 * (corner + np.array([0, 1, side, side + 1]))[:, :, None] + np.arange(3)).reshape(-1, 12)
    strain = rng.standard_normal((6, 12))
    stiffness = 10 ** (3 + 3 * np.sin(corner / side**2 * 9)) * (strain.T @ strain).ravel()
    places = np.repeat(unknowns, 12, axis=1).ravel(), np.tile(unknowns, 12).ravel()
    A = as_matrix(sp.coo_array((stiffness.ravel(), places)))
    return A, rng.standard_normal(A.shape[0])


def faults(workers: int, faults: int) -> InjectedFaults:
    """Up to three faults, in this order: a worker that sleeps, one that dies and one that lies."""
    sleeper, dead, liar = ([(2 * i + 1) % workers] if i < faults else [] for i in range(3))
    return InjectedFaults(dict.fromkeys(sleeper, 60.0), dead, liar)
