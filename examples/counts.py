"""Write cells.h5ad, a sample for `kofn pca`: made-up counts of 3,000 genes in 4,000 cells of 8 types."""

import h5py
import numpy as np
import scipy.sparse as sp

rng = np.random.default_rng(0)
levels = np.where(rng.random((8, 3000)) < 0.03, 2.0, 0.05)  # Each type has marker genes of its own.
depths = rng.uniform(0.5, 2, (4000, 1))
X = sp.csr_array(rng.poisson(depths * levels[rng.integers(8, size=4000)]).astype(np.float32))

with h5py.File("cells.h5ad", "x") as file:
    group = file.create_group("X")
    group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": X.shape})
    group.update(data=X.data, indices=X.indices, indptr=X.indptr)
    file["obs/_index"] = [f"cell-{i}" for i in range(X.shape[0])]
    file["var/_index"] = [f"gene-{j}" for j in range(X.shape[1])]
