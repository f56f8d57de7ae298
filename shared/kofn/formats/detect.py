"""Which format a file is in. A signature in the content outranks the file's name.

A format that is recognised but not read is refused, with advice on converting it.
"""

import re

from kofn.formats.options import Format
from kofn.formats.source import Source
from kofn.formats.text import adjacency, dimacs, konect, metis
from kofn.formats.text.grid import is_remark
from kofn.formats.text.harwell_boeing import TYPE_LINE

_SIGNATURES: dict[bytes, Format] = {
    rb"\x93NUMPY": "npy",
    rb"PK\x03\x04": "npz",
    rb"(?s)MATLAB.{0,114}MAT-file": "mat",
    rb"\x89HDF": "h5ad",  # Or 10x. One reader tells them apart.
    rb"MuData \(": "h5ad",  # Likewise, with a line of text before it. That reader says how to convert it.
    rb"PAR1[\x00-\x1f]": "parquet",
    rb"(\x00{4})?\x00\x12\x7b[\x4e\x50]": "petsc",  # The class of a vector or a matrix, in 32 or 64 bits.
}
_SUFFIXES: dict[str, Format] = {
    r"\.(mtx|mm)": "mtx",
    r"\.(rb|hb|[rcpi][surhz][ae])": "hb",
    r"\.mat": "mat",
    r"\.npy": "npy",
    r"\.npz": "npz",
    r"\.(svm|libsvm|svmlight)": "libsvm",
    r"\.adjlist": "adjlist",
    r"\.json": "json",
    r"\.h5ad": "h5ad",
    r"\.parquet": "parquet",
}
_HEAD, _LINES = 1 << 16, 200
_BANNER = re.compile(r"%+ ?matrixmarket\s+(matrix|vector)", re.IGNORECASE)
# Version 4 has no signature. It begins with a small type code, two sizes and a flag, in either byte order.
_MATLAB_4 = re.compile(rb"(?s)(.\x00\x00\x00|\x00\x00[\x03\x04].).{8}[\x00\x01]\x00\x00[\x00\x01]")
# One plain matrix reads as a table. Anything else, or a second variable, would be misread as one.
_OCTAVE = re.compile(r"(?m)^# name: .*\n# type: (?!matrix$|scalar$)|\d\s*+^# name: ")
_LIBSVM_ROW = re.compile(r"(?:[-+\d.,eE]++\s++)?(qid:\d+\s+)?\d+: *[-+.\d][^:\s]*+(\s|$)")
_JSON = re.compile(r"\s*+(\{|\[\s*+([\[{]|[^\s;,\]]++\s*+[,\]]))")
_NOT_JSON = re.compile(r"\A\s*+\[\d+,?\] +\S|\A\s*+\[[^][\"]*?\d\.[,\]\s]")  # As R and numpy print.

_REFUSED = {  # Formats that are recognised and not read.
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


def format_of_suffix(suffix: str) -> Format | None:
    return next((found for suffixes, found in _SUFFIXES.items() if re.fullmatch(suffixes, suffix)), None)


def format_of(source: Source) -> Format:
    """Name the format of a loaded file, from its signature, the options, its suffix or its first lines."""
    if source.is_zarr:
        return "h5ad"  # The same elements, and the same reader.
    start = source.data[:_HEAD]
    for signature, what in _REFUSED.items():
        if re.match(signature, start):
            raise source.error(f"it is {what}")
    signed = next((found for signature, found in _SIGNATURES.items() if re.match(signature, start)), None)
    if signed == "parquet" and source.options.format in ("edges", "triplets", "table"):
        return signed  # The option says what its rows mean.
    if signed:
        return source.options.format or signed
    text = source.text(_HEAD)
    _refuse_by_text(source, text)
    return source.options.format or _by_look(source, start, text)


def _by_look(source: Source, start: bytes, text: str) -> Format:
    lines = [line.strip() for line in text.split("\n")]
    if any(_BANNER.match(line) for line in lines[:_LINES]):
        return "mtx"
    if len(lines) > 2 and TYPE_LINE.fullmatch(lines[2]):
        return "hb"
    is_binary = re.search(r"[\x00-\x08]", text) is not None
    if (named := format_of_suffix(source.suffix)) and (named != "mat" or is_binary):  # `save -ascii` is text.
        return named
    if is_binary:
        if _MATLAB_4.match(start):
            return "mat"
        raise source.error("it is binary, and in no format that kofn reads")
    if _OCTAVE.search(text):
        raise source.error("it is in Octave's own text format; save it with `save -v7`")
    if not source.is_vector and (graph := _graph_format(source, text)):
        return graph
    if any(_LIBSVM_ROW.match(line) for line in lines[:_LINES] if not is_remark(line)):
        return "libsvm"
    if _JSON.match(text) and not _NOT_JSON.search(text):
        return "json"
    if source.precedent.format == "libsvm" and all(len(line.split()) < 2 for line in lines):  # Labels alone.
        return "libsvm"
    if source.precedent.network and re.match(r"\s*+\d", text):
        return "konect"
    return "table" if source.is_vector or source.precedent.format == "table" else "triplets"


def _graph_format(source: Source, text: str) -> Format | None:
    if konect.KIND.match(text):
        return "konect"
    if dimacs.PROBLEM.match(text):
        return "dimacs"
    if adjacency.BY_NETWORKX.match(text):
        return "adjlist"
    return "metis" if metis.is_metis(source, text) else None


def _refuse_by_text(source: Source, text: str) -> None:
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
