"""Some formats are recognised but not read. They are refused here, with advice on converting them."""

import re
from collections.abc import Iterable

from kofn.formats.source import Source

_SIGNATURES = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is unsafe to load; save it as .npz or .npy",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip, bzip2 or xz",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file itself with `git lfs pull`",
    rb"(?is)\s*+(?><!--.*?-->\s*)*+<(!doctype|html|\?xml|head|body)": (
        "an HTML or XML page, perhaps from a failed download; fetch it again"
    ),
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n(\d{6}\r?\n){2}": (
        "in R's own format (.rds or .RData); load it in R, and export it with "
        '`Matrix::writeMM(as(A, "CsparseMatrix"), "A.mtx")`, or a vector with `write(x, "x.txt", 1)`'
    ),
}
_PETSC = re.compile(r"^(% ?(Mat|Vec) Object:|Mat Object:|zzz = (\[|zeros\())", re.MULTILINE)
# A node and its degree of freedom, twice, and then the value.
_ABAQUS_ENTRY = re.compile(
    r"(-?\d+[, \t]+[1-9]\d?)[, \t]+(-?\d+[, \t]+[1-9]\d?)[, \t]+-?\d*\.\d*([eE][-+]\d+)?"
)
_PAJEK = re.compile(r"(?:\s*+(?:%|\*network).*+)*+\s*+\*vertices\s+\d", re.IGNORECASE)
_ABAQUS_KEYWORD = re.compile(r"\*(MATRIX|USER ELEMENT)\b", re.IGNORECASE)


def refuse_by_signature(source: Source, start: bytes) -> None:
    for pattern, what in _SIGNATURES.items():
        if re.match(pattern, start):
            raise source.error(f"it is {what}")


def refuse_zarr(source: Source, names: Iterable[str]) -> None:
    """Refuse a folder or a zip archive whose files have these ``names``, if it is a Zarr store."""
    if any(name.rpartition("/")[2] in ("zarr.json", ".zgroup", ".zarray") for name in names):
        raise source.error(
            "it is a Zarr store: unzip it if it is zipped, and convert it with "
            "anndata.read_zarr(path).write_h5ad('A.h5ad'), or in Python give "
            "anndata.io.sparse_dataset(zarr.open(path)['X']) or the Zarr array itself"
        )


def refuse_by_text(source: Source, text: str) -> None:
    """Refuse a file whose start, ``text``, shows a text format that kofn does not read."""
    if _PETSC.search(text):
        raise source.error(
            "it is PETSc's text output (.m), which kofn does not read; write PETSc's binary format, with "
            "`-mat_view binary:A.bin`, or with MatView or VecView on a viewer from PetscViewerBinaryOpen"
        )
    if source.options.skip is None and _PAJEK.match(text):
        raise source.error(
            "it is a Pajek network, which kofn does not read; load it with G = networkx.read_pajek(path), "
            'and export it with scipy.sparse.save_npz("A.npz", networkx.to_scipy_sparse_array(G))'
        )
    if not source.is_vector and source.options.format != "table" and _is_abaqus(source, text):
        raise source.error(
            "it is Abaqus's matrix output, by node and degree of freedom, which kofn does not read; "
            "export it with `*MATRIX OUTPUT, STIFFNESS, FORMAT=COORDINATE`, "
            f"and set {source.option('format')} to triplets"
        )


def _is_abaqus(source: Source, text: str) -> bool:
    lines = [line.strip() for line in text.split("\n")[:20] if line.strip() and line.lstrip()[0] not in "#%"]
    if any(map(_ABAQUS_KEYWORD.match, lines)):
        return True
    entries = [_ABAQUS_ENTRY.fullmatch(line) for line in lines if not line.startswith("**")]
    if not (entries and all(entries) and (first := entries[0])):
        return False
    starts_on_diagonal = re.findall(r"\d+", first[1]) == re.findall(r"\d+", first[2])
    return source.suffix == ".mtx" or (starts_on_diagonal and first[3] is not None)
