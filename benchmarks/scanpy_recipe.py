"""scanpy's recipe from counts to components, which kofn's is compared with in the benchmarks and the tests.

As a program it goes from file to file: ``python -m benchmarks.scanpy_recipe SOURCE TARGET K GENES [dask]``.
"""

import sys
from importlib import import_module
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sp

_ROWS_IN_A_BLOCK = 20_000


def recipe(
    data: Any, k: int, genes: int, batch_key: str | None = None, min_genes: int = 200, max_mito: float = 5
) -> Any:
    """Take an AnnData through the steps of scanpy's tutorial. The result has only the variable genes."""
    pp = import_module("scanpy").pp
    pp.filter_cells(data, min_genes=min_genes)
    pp.filter_genes(data, min_cells=3)
    data.var["mt"] = data.var_names.str.upper().str.startswith("MT-")
    pp.calculate_qc_metrics(data, qc_vars=["mt"], percent_top=None, log1p=False, inplace=True)
    data = data[data.obs["pct_counts_mt"] < max_mito].copy()
    pp.normalize_total(data, target_sum=1e4)
    pp.log1p(data)
    pp.highly_variable_genes(data, n_top_genes=genes, batch_key=batch_key)
    data = data[:, data.var["highly_variable"]].copy()
    if is_lazy := hasattr(data.X, "map_blocks"):  # Each later step would go through all genes again.
        data.X = data.X.persist().map_blocks(lambda block: block.toarray(), meta=data.X._meta.toarray())
    pp.scale(data, max_value=10)
    pp.pca(data, k, svd_solver="covariance_eigh")
    if is_lazy:
        data.obsm["X_pca"] = data.obsm["X_pca"].compute()
    return data


def _on_dask(source: str) -> Any:
    """Open a file with X as a Dask array, whose default scheduler uses threads."""
    anndata, dask, file = import_module("anndata"), import_module("dask"), h5py.File(source)
    data = anndata.AnnData(obs=anndata.io.read_elem(file["obs"]), var=anndata.io.read_elem(file["var"]))
    X, array, blocks = file["X"], import_module("dask.array"), []

    def rows(start: int, stop: int) -> Any:  # anndata's own lazy reader fails with this scipy.
        pointers = X["indptr"][start : stop + 1]
        values, indices = (X[name][pointers[0] : pointers[-1]] for name in ("data", "indices"))
        return sp.csr_matrix((values, indices, pointers - pointers[0]), (stop - start, data.n_vars))

    for start in range(0, data.n_obs, _ROWS_IN_A_BLOCK):
        stop = min(data.n_obs, start + _ROWS_IN_A_BLOCK)
        shape, meta = (stop - start, data.n_vars), sp.csr_matrix(np.zeros((0, 0), "f4"))
        blocks.append(array.from_delayed(dask.delayed(rows)(start, stop), shape, meta=meta))
    data.X = array.concatenate(blocks)
    return data


def main(source: str, target: str, k: str, genes: str, on_dask: str = "") -> None:
    anndata = import_module("anndata")
    data = _on_dask(source) if on_dask else anndata.read_h5ad(source)
    data = recipe(data, int(k), int(genes), "sample")
    del data.X
    anndata.settings.allow_write_nullable_strings = True
    data.write_h5ad(target)


if __name__ == "__main__":
    main(*sys.argv[1:])
