"""Write samples/, an input for `kofn pca`: made-up counts of 3,000 genes in two samples of 2,000 cells."""

from pathlib import Path

import h5py
import numpy as np
import scipy.sparse as sp

rng = np.random.default_rng(0)
genes = [f"MT-{j}" if j < 10 else f"gene-{j}" for j in range(3000)]
levels = np.where(rng.random((8, 3000)) < 0.03, 2.0, 0.1)  # Each of 8 types has marker genes of its own.
levels[:, :10] = 1.2

Path("samples").mkdir(exist_ok=True)
for sample in ("first", "second"):
    types, depths = rng.integers(8, size=2000), rng.uniform(0.5, 2, (2000, 1))
    X = sp.csr_array(rng.poisson(depths * levels[types]).astype(np.float32))
    with h5py.File(f"samples/{sample}.h5ad", "x") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": X.shape})
        group.update(data=X.data, indices=X.indices, indptr=X.indptr)
        file["obs/_index"] = [f"{sample}-{i}" for i in range(X.shape[0])]
        file["obs/cell_type"] = [f"type {kind}" for kind in types]
        file["var/_index"] = genes
        for name in ("obs/_index", "obs/cell_type", "var/_index"):
            file[name].attrs.update({"encoding-type": "string-array", "encoding-version": "0.2.0"})
        for name, columns in (("obs", ["cell_type"]), ("var", [])):
            file[name].attrs.update({"encoding-type": "dataframe", "encoding-version": "0.2.0"})
            file[name].attrs.update({"_index": "_index", "column-order": columns})
        file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
