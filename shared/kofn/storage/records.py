"""Typed records are stored as safetensors files, with a format version and a checksum.

A record is a ``msgspec.Struct``. Its arrays become the file's tensors, and its other fields JSON in
the file's metadata. The safetensors package copies every tensor in both directions, so the layout
is written here: loading a block gives views on the stored bytes.
"""

from math import prod
from typing import Any, TypeVar

import msgspec
import numpy as np
import xxhash

from kofn._types import Array, Bytes
from kofn.errors import DamagedRecord, NotFound
from kofn.storage.store import Store

VERSION = 4

R = TypeVar("R", bound=msgspec.Struct)

_DTYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "I64": "<i8", "I32": "<i4", "I16": "<i2", "I8": "|i1"}
_DTYPES |= {"U64": "<u8", "U32": "<u4", "U16": "<u2", "U8": "|u1", "BOOL": "|b1"}
_DTYPE_NAMES = {dtype: name for name, dtype in _DTYPES.items()}
_PARTS = {"c": "<f8", "V": "<u4"}  # A complex number's two parts, or a number's residues, get a last axis.


def bytes_of(array: Array) -> memoryview:
    """In C order, and without a copy where that is its order."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def pack(record: msgspec.Struct) -> list[Bytes]:
    """Serialise a record as a list of chunks: the header, and then views on the record's arrays."""
    tensors: dict[str, Array] = {}

    def set_aside(array: Array) -> tuple[str, bool]:
        name, part = str(len(tensors)), _PARTS.get(array.dtype.kind)
        array = np.ascontiguousarray(array)
        tensors[name] = array if part is None else array[..., None].view(part)
        return name, part is not None

    fields = msgspec.json.encode(record, enc_hook=set_aside).decode()
    table: dict[str, Any] = {}
    chunks: list[Bytes] = []
    end = 0
    for name, array in sorted(tensors.items(), key=lambda item: -item[1].itemsize):  # Keeps all aligned.
        start, end = end, end + array.nbytes
        dtype = _DTYPE_NAMES[array.dtype.str]
        table[name] = {"dtype": dtype, "shape": array.shape, "data_offsets": (start, end)}
        chunks.append(bytes_of(array))
    metadata = {"kofn": str(VERSION), "kind": _stored_name(type(record)), "fields": fields}
    metadata["xxh3"] = _checksum(fields, table, chunks)
    header = msgspec.json.encode({"__metadata__": metadata, **table})
    header += b" " * (-len(header) % 8)
    return [len(header).to_bytes(8, "little") + header, *chunks]


def unpack(data: Bytes, kind: type[R], where: str) -> R:
    """Parse a record, and verify its version, its checksum and its kind.

    Args:
        data: The file's bytes.
        kind: The record's class.
        where: What to call the record in an error.

    Returns:
        The record, whose arrays are read-only views on ``data``.

    Raises:
        DamagedRecord: The bytes are corrupt, hold another kind of record, or come from a newer kofn.
    """
    view = memoryview(data)
    body = 8 + int.from_bytes(view[:8], "little")

    def fetch(_: type, reference: tuple[str, bool]) -> Array:
        name, has_parts = reference
        entry = table[name]
        offset = body + entry["data_offsets"][0]
        array = np.frombuffer(view, _DTYPES[entry["dtype"]], prod(entry["shape"]), offset)
        if has_parts:
            *shape, parts = entry["shape"]
            return array.view(complex if array.dtype == float else f"V{parts * array.itemsize}").reshape(
                shape
            )
        return array.reshape(entry["shape"])

    try:
        table = msgspec.json.decode(view[8:body], type=dict[str, dict[str, Any]])
        metadata = table.pop("__metadata__")
        if (version := int(metadata["kofn"])) > VERSION:
            raise DamagedRecord(
                f"{where} has format version {version}, and this kofn reads up to {VERSION}; upgrade kofn"
            )
        if metadata["xxh3"] != _checksum(metadata["fields"], table, [view[body:]]):
            raise DamagedRecord(f"{where} is damaged: it does not match its checksum")
        if metadata["kind"] != _stored_name(kind):
            raise DamagedRecord(
                f"{where} is damaged: it holds a {metadata['kind']}, not a {_stored_name(kind)}"
            )
        return msgspec.json.decode(metadata["fields"], type=kind, dec_hook=fetch)
    except (msgspec.MsgspecError, AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
        raise DamagedRecord(f"{where} is damaged: it is not a whole kofn record") from error


def locate(header: Bytes) -> list[tuple[str, int]]:
    """The type and the first byte of each array of a record, from the first chunk that ``pack`` gave."""
    table = msgspec.json.decode(header[8:])
    entries = [table[str(number)] for number in range(len(table) - 1)]
    return [(_DTYPES[entry["dtype"]], len(header) + entry["data_offsets"][0]) for entry in entries]


def _stored_name(kind: type[msgspec.Struct]) -> str:
    """A record's name is part of its format, so a class that is renamed keeps it in ``STORED_AS``."""
    return getattr(kind, "STORED_AS", kind.__name__)


def _checksum(fields: str, table: dict[str, Any], chunks: list[Bytes]) -> str:
    digest = xxhash.xxh3_64(fields.encode() + msgspec.json.encode(table, order="sorted"))
    for chunk in chunks:
        digest.update(chunk)
    return digest.hexdigest()


def save(store: Store, key: str, record: msgspec.Struct) -> int:
    """Store ``record``, and return its size in bytes."""
    chunks = pack(record)
    store.put(key, chunks)
    return sum(map(len, chunks))


def load(store: Store, key: str, kind: type[R]) -> R:
    """Read the record of class ``kind`` at ``key``. Raises ``NotFound`` or ``DamagedRecord``."""
    return unpack(store.get(key), kind, store.uri(key))


def find(store: Store, key: str, kind: type[R]) -> R | None:
    """The record at ``key``, or None where there is none."""
    try:
        return load(store, key, kind)
    except NotFound:
        return None
