"""h5ad and 10x files, written here by hand."""

import io
import tracemalloc
import zlib

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

from kofn.errors import InputError, StoreError, TooLarge
from kofn.formats.binary import hdf5, hdf5_datasets
from kofn.formats.options import Options
from kofn.formats.source import Source

rng = np.random.default_rng(0)
A = rng.integers(1, 9, (23, 11)) * (rng.random((23, 11)) < 0.3)
A[[0, 7, 22]] = 0


def put(root, path, value, layout, **settings):
    if layout == "dense":
        return root.create_dataset(path, data=value, **settings)
    M = sp.csr_array(value) if "csr" in layout else sp.csc_array(value)
    group = root.create_group(path)
    for name in ("data", "indices", "indptr"):
        group.create_dataset(name, data=getattr(M, name), **settings)
    if layout == "10x":
        group.update(shape=M.shape, barcodes=[b"AC"] * M.shape[1])
    elif layout.startswith("old"):
        group.attrs.update(h5sparse_format=np.bytes_(layout[-3:]), h5sparse_shape=M.shape)
    else:
        group.attrs.update({"encoding-type": f"{layout}_matrix", "shape": M.shape})
    return group


def written(elements, layout="csr", change=None, groups=("obs", "var"), **settings):
    with h5py.File(buffer := io.BytesIO(), "w") as root:
        for name in () if layout == "10x" else groups:
            root.create_group(name)
        for path, value in elements.items():
            put(root, path, value, layout, **settings)
        if change:
            change(root)
    return buffer.getvalue()


def one(value, layout, **settings):
    return written({"matrix" if layout == "10x" else "X": value}, layout, **settings)


def source(content=b"", **options):
    return Source("cells.h5", Options(**options), data=content)


def read(content, **options):
    return hdf5.read(source(content, **options)).toarray()


def chunks(content, most, part=(0, 1)):
    return list(hdf5.chunks(source(), io.BytesIO(content), most, part))


LAYOUTS = ["csr", "csc", "dense", "old csr", "old csc", "10x"]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("value", [A.astype("f4"), A.astype("u1"), A > 0, A * 1j], ids=lambda v: v.dtype.name)
def test_each_layout_is_read_whole(layout, value):
    content = one(value, layout, compression="gzip")
    np.testing.assert_array_equal(read(content), value)


@pytest.mark.parametrize("layout", ["csr", "10x", "dense"])
@pytest.mark.parametrize(("most", "parts"), [(1, 4), (25, 1), (25, 3), (25, 40), (2**70, 2)])
def test_the_parts_cover_the_matrix_once_in_small_chunks(layout, most, parts):
    content, total = one(A, layout), np.zeros(A.shape)
    runs = [chunks(content, most, (i, parts)) for i in range(parts)]
    for M, extent, (row, column), _ in (chunk for run in runs for chunk in run):
        assert (extent.shape, extent.open, M.dtype) == (A.shape, (False, False), float)
        assert M.nnz <= most or 1 in M.shape
        total[row : row + M.shape[0], column : column + M.shape[1]] += M.toarray()
    np.testing.assert_array_equal(total, A)
    assert max(map(len, runs)) - min(map(len, runs)) <= 1


@pytest.mark.parametrize("layout", ["csr", "csc", "dense"])
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 2)])
def test_an_empty_matrix_is_one_chunk_of_the_first_part(layout, shape):
    content = one(np.zeros(shape), layout)
    assert [chunk.matrix.shape for chunk in chunks(content, 10, (0, 2))] == [shape]
    assert chunks(content, 10, (1, 2)) == [] and read(content).shape == shape


def test_a_variable_names_a_layer_or_another_element():
    paths = ["X", "layers/counts", "raw/X", "obsp/distances", "obsm/counts"]
    content = written({path: A * (i + 1) for i, path in enumerate(paths)})
    for variable, factor in {None: 1, "counts": 2, "layers/counts": 2, "raw/X": 3, "distances": 4}.items():
        np.testing.assert_array_equal(read(content, variable=variable), A * factor)
    with pytest.raises(InputError, match=r"no array named 'spliced'.*layers/counts"):
        read(content, variable="spliced")
    with pytest.raises(InputError, match=r"no X.*obsm/X_pca.*--variable"):
        read(written({"obsm/X_pca": A}))


def test_one_of_several_genomes_must_be_chosen():
    content = written({"hg19": A, "mm10": 2 * A}, "10x")
    with pytest.raises(InputError, match=r"2 genomes \(hg19, mm10\).*--variable"):
        read(content)
    np.testing.assert_array_equal(read(content, variable="mm10"), 2 * A)


def test_other_files_are_read_only_if_they_state_their_layout():
    np.testing.assert_array_equal(read(written({"K": A}, "old csc", groups=())), A)
    with pytest.raises(InputError, match=r"loom.*write_h5ad"):
        read(written({"matrix": A}, "dense", groups=["row_attrs"]))
    with pytest.raises(InputError, match=r"not h5ad.*save_npz"):
        read(written({"X": A}, "dense", groups=()))


def setting(path, place, value):
    return lambda root: root[path].__setitem__(place, value)


def replacing(path, value=None, **settings):
    def change(root):
        del root[path]
        if settings:
            root.create_dataset(path, **settings)
        elif value is not None:
            root[path] = value

    return change


NNZ = np.count_nonzero(A)
FAULTS = {
    "large index": (setting("X/indices", 30, 11), "indices are not all from 0 to 10"),
    "negative index": (setting("X/indices", 30, -1), "indices are not all"),
    "index that wraps": (replacing("X/indices", np.full(NNZ, 2**32)), "indices are not all"),
    "fractional index": (replacing("X/indices", np.full(NNZ, 0.5)), "not integers"),
    "falling pointer": (setting("X/indptr", 9, 0), "pointers do not rise"),
    "last pointer": (setting("X/indptr", 23, 999), "pointers do not rise"),
    "few pointers": (replacing("X/indptr", [0, NNZ]), "2 index pointers, not 24"),
    "no values": (replacing("X/data"), "X/data is missing"),
    "words": (replacing("X/data", [b"a"] * NNZ), "not numbers"),
    "absurd shape": (lambda root: root["X"].attrs.create("shape", (23, 10**13)), "a shape of"),
    "external link": (replacing("X/data", h5py.ExternalLink("other.h5", "data")), "other files"),
    "soft link": (replacing("X", h5py.SoftLink("/obs")), "is a link"),
    "external data": (replacing("X/data", shape=(NNZ,), dtype="f8", external="other.bin"), "other files"),
    "plugin": (
        replacing("X/data", shape=(NNZ,), dtype="f8", compression=32015, allow_unknown_filter=True),
        "plugin.*gzip",
    ),
    "unwritten": (replacing("X", shape=(10**7, 10**4), dtype="f4", chunks=(10, 10)), "inflates"),
    "huge row": (replacing("X", shape=(1, 10**8), dtype="f8", chunks=(1, 10)), "inflates"),
}


@pytest.mark.parametrize(("change", "cause"), FAULTS.values(), ids=FAULTS)
def test_a_faulty_file_is_refused(change, cause):
    content = one(A, "csr", change=change)
    for reading in (read, lambda content: chunks(content, 10)):
        with pytest.raises(InputError, match=f"cells.h5: .*{cause}"):
            reading(content)


def test_a_cut_file_is_refused():
    content = one(A, "csr")
    for size in (5, 100, len(content) // 2, len(content) - 1):
        with pytest.raises(InputError, match="truncated"):
            read(content[:size])


@pytest.mark.parametrize("layout", ["csr", "csc", "dense"])
def test_a_nan_is_placed_in_the_whole_matrix(layout):
    value = A.astype(float)
    value[19, 8] = np.nan
    with pytest.raises(InputError, match="nan at row 19, column 8"):
        chunks(one(value, layout), 12)


def test_a_well_compressed_file_is_read_in_little_memory(monkeypatch):
    monkeypatch.setattr("kofn.formats.source.ALWAYS_INFLATED", 1 << 20)
    monkeypatch.setattr(hdf5, "_CELLS_AT_ONCE", 10**5)
    content = one(np.eye(2000), "dense", compression="gzip", chunks=(50, 2000))
    assert 100 * len(content) < 2000**2 * 8
    tracemalloc.start()
    try:
        assert sum(chunk.matrix.nnz for chunk in hdf5.chunks(source(), io.BytesIO(content), 10**5)) == 2000
        assert tracemalloc.get_traced_memory()[1] < 3 * 8 * 10**5
    finally:
        tracemalloc.stop()
    assert hdf5.read(source(content)).nnz == 2000
    with pytest.raises(TooLarge, match="max-bytes"):
        chunks(content, 10**7)


class Remote(io.BytesIO):
    """Gives a few bytes at a time, and fails at one read."""

    def __init__(self, content, failing=None):
        super().__init__(content)
        self.reads, self.failing = 0, failing

    def readinto(self, buffer):
        self.reads += 1
        if self.reads == self.failing:
            raise StoreError("the bucket is away")
        return super().readinto(memoryview(buffer)[:300])


def test_short_reads_are_completed_and_a_failed_one_keeps_its_error():
    content = written({"X": A, "layers/counts": A})
    file = Remote(content)
    found = sp.vstack([chunk.matrix for chunk in hdf5.chunks(source(), file, 60)])
    np.testing.assert_array_equal(found.toarray(), A)
    for failing in range(1, file.reads + 1):
        with pytest.raises(StoreError, match=r"^the bucket is away$"):
            list(hdf5.chunks(source(), Remote(content, failing), 60))


@pytest.mark.parametrize("options", [{}, {"shuffle": True}, {"fletcher32": True}, {"dtype": ">f4"}], ids=str)
def test_a_long_gzipped_range_is_inflated_on_threads_as_hdf5_would(options, tmp_path, monkeypatch):
    monkeypatch.setattr(hdf5_datasets, "_LEAST_FOR_THREADS", 1)
    monkeypatch.setattr(hdf5_datasets, "cores", lambda: 3)
    values, path = np.random.default_rng(0).random(1000, "f4"), tmp_path / "A.h5"
    with h5py.File(path, "w") as file:
        settings = {"chunks": (64,), "compression": "gzip", "dtype": "f4"} | options
        file.create_dataset("whole", data=values, **settings)
        file.create_dataset("gaps", (1000,), **settings)[:100] = values[:100]
        file.create_dataset("long", data=values, **settings).id.write_direct_chunk(
            (64,), zlib.compress(values)
        )
    with path.open("rb") as content, hdf5_datasets.opened(Source("A", Options()), content, "HDF5") as file:
        for start, stop in ((0, 1000), (63, 65), (70, 2000), (128, 128)):
            assert np.array_equal(file.read(file.dataset("whole"), start, stop), values[start:stop])
        assert np.array_equal(file.read(file.dataset("gaps")), np.r_[values[:100], [0] * 900])
        with pytest.raises((ValueError, OSError)):
            file.read(file.dataset("long"))
