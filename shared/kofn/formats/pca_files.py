"""A PCA as an .h5ad, .npz or .csv file. Writing holds only a range of the scores at a time."""

import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from kofn._types import Array
from kofn.formats.annotated.frames import index_of
from kofn.formats.annotated.h5ad_elements import add_elements, add_frame, marked
from kofn.formats.annotated.tables import Table, numbered, tables_of, with_columns
from kofn.formats.atomic_write import replacing
from kofn.formats.binary.hdf5_datasets import opened
from kofn.formats.options import Options
from kofn.formats.output_files import PCA_SUFFIXES, csv_lines
from kofn.formats.source import Source

# Where an h5ad file has the arrays of ``PrincipalComponents``. ``components`` lies transposed.
_IN_H5AD = {
    "components": "varm/PCs",
    "explained_variance": "uns/pca/variance",
    "explained_variance_ratio": "uns/pca/variance_ratio",
    "singular_values": "uns/pca/singular_values",
    "mean": "var/mean",
    "scale": "var/scale",
    "columns": "uns/kofn/columns",
    "offset": "uns/kofn/offset",
    "dropped_columns": "uns/kofn/dropped_columns",
}
_WHAT = "a result of kofn pca"


class Contents(NamedTuple):
    """What is written of a PCA."""

    rows: int
    scores: Iterator[Array]
    """Consecutive ranges of rows."""
    arrays: Mapping[str, Array]
    """The other arrays, by the names that ``PrincipalComponents`` gives them."""
    tables: tuple[Callable[[], Iterator[Table]], Callable[[], Iterator[Table]]]
    """Each gives the labels of the rows or of the columns, as far as there are any."""
    parameters: Mapping[str, Any]
    """How it was made, as JSON values."""
    has_dropped_rows: bool = False

    def names(self, axis: int) -> Iterator[str] | None:
        is_named = bool(next(self.tables[axis](), Table([])).names)
        return (name for table in self.tables[axis]() for name in table.names) if is_named else None


def write(path: str | PathLike[str], contents: Contents) -> None:
    """Replace the file whole, or leave it as it was."""
    with replacing(Path(path)) as file:
        _WRITERS[Path(path).suffix.lower()](file, contents)


def _write_csv(file: BinaryIO, contents: Contents) -> None:
    labels, count = contents.names(0), len(contents.arrays["components"])
    header = [*["label"] * (labels is not None), *(f"PC{number + 1}" for number in range(count))]
    file.write(f"{','.join(header)}\n".encode())
    for scores in contents.scores:
        file.writelines(map(str.encode, csv_lines(scores, labels)))


def _write_npz(file: BinaryIO, contents: Contents) -> None:
    """Labels have a fixed width here, since numpy would otherwise need pickle to read them."""
    components, arrays = contents.arrays["components"], dict(contents.arrays)
    arrays["parameters"] = np.array(json.dumps(contents.parameters))
    for axis, name in enumerate(("row_labels", "column_labels")):
        if (labels := contents.names(axis)) is not None:
            arrays[name] = np.concatenate([np.array(table.names, str) for table in tables_of(labels)])
    with zipfile.ZipFile(file, "w") as archive:
        with archive.open("scores.npy", "w", force_zip64=True) as member:
            shape = (contents.rows, len(components))
            header = {"descr": components.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(member, header)
            for scores in contents.scores:
                member.write(scores.tobytes())
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)


def _write_h5ad(file: BinaryIO, contents: Contents) -> None:
    file.seek(write_h5ad_around_scores(file, contents))
    for scores in contents.scores:
        file.write(np.ascontiguousarray(scores, contents.arrays["components"].dtype).data)


def write_h5ad_around_scores(file: BinaryIO, contents: Contents) -> int:
    """Write an AnnData file with no X, and with the PCA and its parameters where scanpy puts them.

    The scores are left out. Gives the byte from which they are to be written, row after row.
    """
    import h5py

    arrays, parameters, (obs, var) = contents.arrays, contents.parameters, contents.tables
    components, is_subset = arrays["components"], not arrays["columns"].all()
    genes, rows = components.shape[1], contents.rows
    described = {"mean": arrays["mean"], "scale": arrays["scale"]}
    described |= {"std": arrays["scale"]} if parameters["scale"] else {}
    described |= {"highly_variable": arrays["columns"]} if is_subset else {}
    uns: dict[str, Any] = {"kofn": {**parameters, "parameters": json.dumps(parameters)}}
    uns["pca"] = {"params": {"zero_center": parameters["center"], "use_highly_variable": is_subset}}
    uns["pca"]["params"]["mask_var"] = "highly_variable" if is_subset else None
    uns["log1p"] = {} if parameters["log1p"] else None
    uns["hvg"] = {"flavor": "seurat"} if parameters["variable_genes"] else None
    for name, path in _IN_H5AD.items():
        if path.startswith("uns/"):
            _, group, member = path.split("/")
            uns[group][member] = arrays.get(name)

    with h5py.File(file, "w") as root:
        marked(root, "anndata", "0.1.0")
        add_frame(root, "obs", rows, lambda: numbered(obs(), rows), prunes=contents.has_dropped_rows)
        add_frame(
            root, "var", genes, lambda: with_columns(numbered(var(), genes), genes, described), prunes=False
        )
        add_elements(root, {"obsm": {}, "varm": {"PCs": components.T}, "uns": uns})
        room = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        room.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        room.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        scores = root["obsm"].create_dataset("X_pca", (rows, len(components)), components.dtype, dcpl=room)
        return int(marked(scores, "array").id.get_offset() or 0)


_WRITERS = dict(zip(PCA_SUFFIXES, (_write_h5ad, _write_npz, _write_csv), strict=True))


class Written(NamedTuple):
    """What is read back of a PCA. ``Contents`` describes the fields."""

    scores: Array
    arrays: dict[str, Array]
    tables: tuple[list[Table], list[Table]]
    parameters: dict[str, Any]


def read(path: str | PathLike[str]) -> Written:
    """Read an .h5ad or .npz file that ``write`` has made, even if anndata has since added to it."""
    source = Source(str(path), Options())
    try:
        with Path(path).open("rb") as file:
            is_zip = file.read(2) == b"PK"
            found = (_read_npz if is_zip else _read_h5ad)(source, file)
    except OSError as error:
        raise source.error(f"it cannot be read: {error.strerror}") from None
    with source.blaming(_WHAT):
        count, genes = found.arrays["components"].shape
        shapes = {found.arrays[name].shape for name in ("mean", "scale", "columns")}
        if shapes != {(genes,)} or found.scores.shape[1:] != (count,):
            raise source.error(
                "its genes or components have been changed since kofn wrote it; give the original"
            )
    return found


def _read_npz(source: Source, file: BinaryIO) -> Written:
    file.seek(0)
    with source.blaming(_WHAT), np.load(file) as members:
        _require_parameters(source, "parameters" in members)
        arrays = {name: members[name] for name in _IN_H5AD if name in members}
        rows, columns = (
            list(tables_of(members[name].tolist())) if name in members else []
            for name in ("row_labels", "column_labels")
        )
        return Written(members["scores"], arrays, (rows, columns), json.loads(str(members["parameters"])))


def _read_h5ad(source: Source, file: BinaryIO) -> Written:
    with opened(source, file, f"{_WHAT} as .h5ad or .npz") as datasets:
        _require_parameters(source, datasets.node("uns/kofn/parameters") is not None)
        paths = {name: path for name, path in _IN_H5AD.items() if datasets.node(path) is not None}
        arrays = {name: datasets.read(datasets.dataset(path)) for name, path in paths.items()}
        scores, arrays["components"] = datasets.read(datasets.dataset("obsm/X_pca")), arrays["components"].T
        rows = list(tables_of(index_of(datasets, "obs", len(scores))))
        columns = list(tables_of(index_of(datasets, "var", len(arrays["mean"]))))
        return Written(
            scores, arrays, (rows, columns), json.loads(datasets.dataset("uns/kofn/parameters")[()])
        )


def _require_parameters(source: Source, is_there: bool) -> None:
    if not is_there:
        raise source.error(
            "it does not say how its rows were prepared, so this kofn's pca has not written it: find the "
            "components again, and write them as .h5ad or .npz"
        )
