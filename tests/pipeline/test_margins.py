"""The sums and the diagonal that stripes keep, against numpy's on the dense matrix."""

from itertools import pairwise, product

import numpy as np
import pytest
import scipy.sparse as sp

from kofn.pipeline.encode import row_and_column_sums
from kofn.pipeline.encode.stripes import StripeData
from kofn.pipeline.model.code import design
from kofn.pipeline.model.manifest import Encoding, Manifest, Stripe
from kofn.pipeline.model.products import ENCODED_FOR, Product
from kofn.pipeline.model.settings import Settings
from kofn.storage.directory import DirectoryStore


def kept(store, A, wanted, input_cuts, output_cuts):
    """The manifest of A in rectangles, each of which has kept its part."""
    settings = Settings.of(workers=4, stragglers=1, scheme="hedged", product=wanted)
    encoding, stripes = Encoding.new(settings, design(settings)), []
    for which in ENCODED_FOR[wanted]:
        M = sp.csc_array(A if which is Product.ATX else A.T)
        ranges = pairwise([0, *input_cuts, M.shape[0]]), pairwise([0, *output_cuts, M.shape[1]])
        for inputs, outputs in product(*ranges):
            label = f"{which}-{len(stripes)}"
            columns = M[slice(*inputs), slice(*outputs)]
            row_and_column_sums.keep_part(
                store, encoding, label, StripeData(which, outputs[0], columns, inputs[0])
            )
            stripes.append(Stripe(label, which, inputs, outputs, 0, 0, 0.0, [], []))
    return Manifest(encoding, A.shape, A.nnz, A.dtype.kind == "c", None, stripes, 0.0)


@pytest.mark.parametrize("wanted", ["ATx", "Ax", "both"])
@pytest.mark.parametrize("cuts", [([], []), ([7], []), ([1, 20], [5, 5, 22])], ids=str)
@pytest.mark.parametrize(("density", "dtype"), [(0.5, float), (0.5, complex), (0.003, complex), (0, float)])
def test_parts_add_up_to_the_margins(tmp_path, wanted, cuts, density, dtype):
    A = sp.random_array((90, 30), density=density, dtype=dtype, rng=np.random.default_rng(1))
    store = DirectoryStore(tmp_path)
    manifest = kept(store, A, wanted, *cuts)
    row_and_column_sums.add_up(store, manifest)
    row_and_column_sums.add_up(store, manifest)
    found, dense = row_and_column_sums.find_margins(store, manifest), A.toarray()
    np.testing.assert_allclose(found.row_sums, dense.sum(axis=1), rtol=1e-14)
    np.testing.assert_allclose(found.column_sums, dense.sum(axis=0), rtol=1e-14)
    np.testing.assert_array_equal(found.diagonal, dense.diagonal())


def test_parts_are_for_the_decoder_alone_and_no_larger_than_their_stripes(tmp_path):
    size, places = 200_000, np.array([0, 70_000, 199_999])
    A = sp.coo_array((np.ones(3), (places, places)), shape=(size, size))
    store = DirectoryStore(tmp_path)
    row_and_column_sums.add_up(store, kept(store, A, "both", [], [50_000, 150_000]))
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path.name for path in files] == ["key"] * 4
    assert max(path.stat().st_size for path in files) < 2000
