"""Writing a PCA as .h5ad, .npz or .csv, holding only a range of the scores at a time."""

import zipfile
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from kofn._types import Array
from kofn.formats.atomic_write import replacing
from kofn.formats.output_files import PCA_SUFFIXES, csv_lines

_NAMES_AT_ONCE = 1 << 16


class Contents(NamedTuple):
    """What is written of a PCA."""

    rows: int
    scores: Iterator[Array]
    """Consecutive ranges of rows."""
    arrays: Mapping[str, Array]
    """The other arrays, by the names that ``PrincipalComponents`` gives them."""
    labels: tuple[Iterable[str] | None, Iterable[str] | None]
    is_centered: bool


def write(path: str | PathLike[str], contents: Contents) -> None:
    """Replace the file whole, or leave it as it was."""
    with replacing(Path(path)) as file:
        _WRITERS[Path(path).suffix.lower()](file, contents)


def _write_csv(file: BinaryIO, contents: Contents) -> None:
    labels = None if contents.labels[0] is None else iter(contents.labels[0])
    count = len(contents.arrays["components"])
    header = [*["label"] * (labels is not None), *(f"PC{number + 1}" for number in range(count))]
    file.write(f"{','.join(header)}\n".encode())
    for scores in contents.scores:
        file.writelines(map(str.encode, csv_lines(scores, labels)))


def _write_npz(file: BinaryIO, contents: Contents) -> None:
    """Labels have a fixed width here, since numpy would otherwise need pickle to read them."""
    components, arrays = contents.arrays["components"], dict(contents.arrays)
    for name, labels in zip(("row_labels", "column_labels"), contents.labels, strict=True):
        if labels is not None:
            arrays[name] = np.concatenate([np.array(batch, str) for batch in _batches(labels)])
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
    """An AnnData file with no X, and with the PCA where scanpy puts it."""
    import h5py

    arrays, components = contents.arrays, contents.arrays["components"]

    def add_frame(name: str, length: int, labels: Iterable[str] | None, columns: Mapping[str, Array]) -> None:
        frame = _marked(root.create_group(name), "dataframe", "0.2.0")
        frame.attrs.update({"_index": "_index", "column-order": np.array(list(columns), h5py.string_dtype())})
        index = _marked(frame.create_dataset("_index", (length,), h5py.string_dtype()), "string-array")
        start = 0
        for batch in _batches(map(str, range(length)) if labels is None else labels):
            names = [own.replace("\0", "\ufffd") for own in batch]  # HDF5's strings end at a null.
            index[start : start + len(batch)] = np.array(names, object)
            start += len(batch)
        _add(frame, columns)

    with h5py.File(file, "w") as root:
        _marked(root, "anndata", "0.1.0")
        is_subset = not arrays["columns"].all()
        add_frame("obs", contents.rows, contents.labels[0], {})
        described = {"mean": arrays["mean"], "scale": arrays["scale"], "highly_variable": arrays["columns"]}
        if not is_subset:
            del described["highly_variable"]
        add_frame("var", components.shape[1], contents.labels[1], described)
        summary = {
            "variance": arrays["explained_variance"],
            "variance_ratio": arrays["explained_variance_ratio"],
            "singular_values": arrays["singular_values"],
            "params": {"zero_center": contents.is_centered, "use_highly_variable": is_subset},
        }
        _add(root, {"obsm": {}, "varm": {"PCs": components.T}, "uns": {"pca": summary}})
        shape, start = (contents.rows, len(components)), 0
        dataset = _marked(root["obsm"].create_dataset("X_pca", shape, components.dtype), "array")
        for scores in contents.scores:
            dataset[start : start + len(scores)], start = scores, start + len(scores)


def _add(group: Any, members: Mapping[str, Any]) -> None:
    """Write arrays, booleans and dictionaries of them, as AnnData's elements."""
    for name, value in members.items():
        if isinstance(value, dict):
            _add(_marked(group.create_group(name), "dict", "0.1.0"), value)
        else:
            _marked(group.create_dataset(name, data=value), "array" if np.ndim(value) else "numeric-scalar")


def _marked(node: Any, kind: str, version: str = "0.2.0") -> Any:
    node.attrs.update({"encoding-type": kind, "encoding-version": version})
    return node


def _batches(names: Iterable[str]) -> Iterator[list[str]]:
    remaining = iter(names)
    while batch := list(islice(remaining, _NAMES_AT_ONCE)):
        yield batch


_WRITERS = dict(zip(PCA_SUFFIXES, (_write_h5ad, _write_npz, _write_csv), strict=True))
