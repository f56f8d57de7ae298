"""Which format a file is in. A signature in the content outranks the name."""

import re

from kofn.formats.boeing import TYPE_LINE
from kofn.formats.grid import is_remark
from kofn.formats.options import Format
from kofn.formats.source import Source

_SIGNATURES: dict[bytes, Format] = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"MATLAB": "mat"}
_SUFFIXES: dict[str, Format] = {
    r"\.(mtx|mm)": "mtx",
    r"\.(rb|hb|[rcpi][surhz][ae])": "hb",
    r"\.mat": "mat",
    r"\.npy": "npy",
    r"\.npz": "npz",
    r"\.(svm|libsvm|svmlight)": "libsvm",
    r"\.json": "json",
}
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is unsafe to load; save it as .npz or .npy",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"\x89HDF": "an HDF5 file that MATLAB did not write; save it as .npz",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip, bzip2 or xz",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file itself with `git lfs pull`",
    rb"(?is)\s*(<!--.*?-->\s*)*<(!doctype|html|\?xml|head|body)": (
        "an HTML or XML page, perhaps from a failed download; fetch it again"
    ),
}
_HEAD = 1 << 16


def format_of(source: Source, *, vector: bool) -> Format:
    start = source.data[:_HEAD]
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, start):
            raise source.error(f"it is {what}")
    if source.options.format:
        return source.options.format
    for signature, found in _SIGNATURES.items():
        if start.startswith(signature) and (found != "mat" or b"MAT-file" in start[:128]):
            return found
    text = source.text(_HEAD)
    lines = text.split("\n")
    if re.match(r"(```.*\n)?\s*%+ ?matrixmarket", text, re.IGNORECASE):
        return "mtx"
    if len(lines) > 2 and TYPE_LINE.fullmatch(lines[2]):
        return "hb"
    # Version 4 has no signature. It begins with five small integers, and so with zero bytes.
    binary = re.search(r"[\x00-\x08]", text) is not None
    for suffixes, found in _SUFFIXES.items():
        if re.fullmatch(suffixes, source.suffix) and (found != "mat" or binary):  # `save -ascii` is text.
            return found
    if binary:
        if re.match(rb"(?s)(.\x00\x00\x00|\x00\x00[\x03\x04].).{8}[\x00\x01]\x00\x00[\x00\x01]", start):
            return "mat"
        raise source.error("it is binary, and in no format that kofn reads")
    data = [line for line in lines if line.strip() and not is_remark(line)][:200]
    if any(re.match(r"\s*[-+\d.,eE]*\s+(qid:\d+\s+)?\d+: *[-+.\d][^:\s]*(\s|$)", line) for line in data):
        return "libsvm"
    if re.match(r"\s*(\{|\[\s*(\[|[^\s;,\]]+\s*[,\]]))", text) and not re.match(r"\s*\[\d+,?\] +\S", text):
        return "json"
    return "table" if vector else "triplets"
