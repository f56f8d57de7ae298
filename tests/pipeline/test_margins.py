"""The sums and the diagonal that stripes keep, against numpy's on the dense matrix."""

from itertools import pairwise, product

import numpy as np
import pytest
import scipy.sparse as sp

from kofn.pipeline.encode import partial_sums, row_and_column_sums
from kofn.pipeline.model.code import design
from kofn.pipeline.model.manifest import Encoding, Manifest, Stripe
from kofn.pipeline.model.products import ENCODED_FOR, Product
from kofn.pipeline.model.settings import Settings
from kofn.pipeline.model.stripe_data import StripeData
from kofn.storage.directory import DirectoryStore
from kofn.storage.records import VERSION


def kept(store, A, wanted, input_cuts, output_cuts):
    """The manifest of A in rectangles, whose parts have been stored and added up."""
    settings = Settings.of(workers=4, stragglers=1, scheme="hedged", product=wanted)
    encoding, stripes = Encoding.new(settings, design(settings)), []
    for which in ENCODED_FOR[wanted][:1]:
        M = sp.csc_array(A if which is Product.ATX else A.T)
        ranges = pairwise([0, *input_cuts, M.shape[0]]), pairwise([0, *output_cuts, M.shape[1]])
        for inputs, outputs in product(*ranges):
            label = f"{which}-{len(stripes)}"
            columns = M[slice(*inputs), slice(*outputs)]
            part = row_and_column_sums.of_stripe(StripeData(which, outputs[0], columns, inputs[0]))
            partial_sums.save(store, encoding, label, part)
            stripes.append(Stripe(label, which, inputs, outputs, 0, 0, 0.0, [], []))
    manifest = Manifest(encoding, A.shape, A.nnz, A.dtype.kind == "c", None, stripes, 0.0, VERSION)
    totals = partial_sums.total(store, encoding, A.shape, [stripe.label for stripe in stripes])
    row_and_column_sums.store_margins(store, manifest, totals)
    return manifest


@pytest.mark.parametrize("wanted", ["ATx", "Ax"])
@pytest.mark.parametrize("cuts", [([], []), ([7], []), ([1, 20], [5, 5, 22])], ids=str)
@pytest.mark.parametrize(("density", "dtype"), [(0.5, float), (0.5, complex), (0.003, complex), (0, float)])
def test_parts_add_up_to_the_margins(tmp_path, wanted, cuts, density, dtype):
    A = sp.random_array((90, 30), density=density, dtype=dtype, rng=np.random.default_rng(1))
    store = DirectoryStore(tmp_path)
    manifest = kept(store, A, wanted, *cuts)
    found, dense = row_and_column_sums.find_margins(store, manifest), A.toarray()
    np.testing.assert_allclose(found.row_sums, dense.sum(axis=1), rtol=1e-14)
    np.testing.assert_allclose(found.column_sums, dense.sum(axis=0), rtol=1e-14)
    np.testing.assert_array_equal(found.diagonal, dense.diagonal())


def test_parts_are_for_the_decoder_alone_and_no_larger_than_their_stripes(tmp_path):
    size, places = 200_000, np.array([0, 70_000, 199_999])
    A = sp.coo_array((np.ones(3), (places, places)), shape=(size, size))
    store = DirectoryStore(tmp_path)
    kept(store, A, "both", [], [50_000, 150_000])
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path.name for path in files] == ["key"] * 4
    assert max(path.stat().st_size for path in files) < 2000
