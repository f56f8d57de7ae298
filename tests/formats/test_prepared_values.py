"""Values that have been log-transformed, centred or scaled already are told from counts."""

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

import kofn
from kofn.formats.counts import sign_of_logarithms
from kofn.linalg.pca import standardised
from tests.backends.shards import dense
from tests.formats.test_counts import A
from tests.formats.test_hdf5 import written
from tests.support import invoke_json

rng = np.random.default_rng(0)
COUNTS = rng.poisson(rng.lognormal(-1.5, 1.3, 120) * rng.uniform(0.5, 2, (200, 1))).astype(float)
COUNTS = COUNTS[:, COUNTS.any(axis=0)]
SHARES = COUNTS / COUNTS.sum(axis=1, keepdims=True)
LOGS = np.log1p(1e4 * SHARES)
TPM = 1e6 * (rates := COUNTS / rng.uniform(1, 9, COUNTS.shape[1])) / rates.sum(axis=1, keepdims=True)
ORDINARY = {
    "counts": COUNTS,
    "shares": SHARES,
    "normalised": 100 * SHARES,
    "TPM": TPM,
    "estimated counts": np.minimum(20, COUNTS * rng.choice([1, 1, 0.5, 0.37], COUNTS.shape)),
    "weights": rng.random((40, 3000)),
}
LOGGED = {
    "scanpy's": LOGS.astype("f4"),
    "some genes": LOGS[:, :60],
    "turned and rounded": LOGS.T.round(2),
    "of counts": np.log1p(COUNTS),
    "of TPM": np.log2(1 + TPM),
}


def test_logarithms_are_told_from_other_values():
    signs = {name: sign_of_logarithms(sp.csc_array(X), []) for name, X in (ORDINARY | LOGGED).items()}
    assert [name for name, sign in signs.items() if sign] == list(LOGGED)


def test_centred_and_scaled_columns_are_told_from_others():
    unit = LOGS / LOGS.std(axis=0, ddof=1)
    centred = unit - unit.mean(axis=0)
    changed = {"centred": centred, "clipped": centred.clip(max=3), "some rows": centred[LOGS[:, 0] > 0]}
    changed |= {"few rows": centred[:15], "scaled": unit, "scaled and clipped": unit.clip(max=10)[:150]}
    every = ORDINARY | LOGGED | changed
    found = [name for name, X in every.items() if standardised(X.mean(axis=0), X.var(axis=0), len(X))]
    assert found == list(changed)


@pytest.mark.parametrize("streamed", [False, True])
def test_scanpys_mark_is_heeded_and_the_counts_are_named(encode, write, monkeypatch, streamed):
    if streamed:
        monkeypatch.setattr("kofn.backends.local.backend.STRIPE_NNZ", 900)
    layers = {"X": A + 0.37, "layers/umis": A, "raw/X": A + 0.37}
    path = write(written(layers, change=lambda root: root.create_group("uns/log1p")))
    with pytest.warns(kofn.KofnWarning, match=r"already.*--log1p.*--variable\) to layers/umis$"):
        encode(path, log1p=True)
    M = encode(path, log1p=True, matrix_options={"variable": "layers/umis"})
    np.testing.assert_allclose(dense(M), np.log1p(A), rtol=1e-6)
    with h5py.File(path, "r+") as root:  # The counts were put back, and the mark stayed.
        root["X/data"][:] = 2
    encode(path, log1p=True)


def test_the_pca_command_warns_of_values_that_are_prepared_already(write, simulated_workers):
    def warned(X, *flags):
        path = write(written({"X": X[:30, :20], "raw/X": COUNTS[:30, :20]}))
        return " ".join(invoke_json("pca", path, "-k", "2", "--workers", "3", *flags)["warnings"])

    assert "log-transformed already" in warned(np.log1p(COUNTS + 1), "--log1p")
    said = warned(LOGS - LOGS.mean(axis=0), "--top-columns", "5")
    assert "centred already" in said and "(--variable) to raw/X" in said
