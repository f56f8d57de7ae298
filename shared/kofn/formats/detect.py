"""This module finds which format a file is in. A signature in the content outranks the file's name."""

import re

from kofn.formats import unsupported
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


def format_of_suffix(suffix: str) -> Format | None:
    return next((found for suffixes, found in _SUFFIXES.items() if re.fullmatch(suffixes, suffix)), None)


def format_of(source: Source) -> Format:
    """Name the format of a loaded file, from its signature, the options, its suffix or its first lines."""
    start = source.data[:_HEAD]
    unsupported.refuse_by_signature(source, start)
    signed = next((found for signature, found in _SIGNATURES.items() if re.match(signature, start)), None)
    if signed == "parquet" and source.options.format in ("edges", "triplets", "table"):
        return signed  # The option says what its rows mean.
    if signed:
        return source.options.format or signed
    text = source.text(_HEAD)
    unsupported.refuse_by_text(source, text)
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
    return "table" if source.is_vector else "triplets"


def _graph_format(source: Source, text: str) -> Format | None:
    if konect.KIND.match(text):
        return "konect"
    if dimacs.PROBLEM.match(text):
        return "dimacs"
    if adjacency.BY_NETWORKX.match(text):
        return "adjlist"
    return "metis" if metis.is_metis(source, text) else None
