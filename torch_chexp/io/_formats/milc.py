"""MILC's binary formats. That of version 5 and later is written, and the older ones are read."""

import re
import struct
import time
from typing import Any, NamedTuple

from .._contents import (
    Contents,
    Extents,
    Source,
    Sums,
    Unfit,
    checked_extents,
    corrupt,
    require_su3,
)
from .._metadata import TIME_STAMP, Header, require_no_entries
from .._spelling import terminated_text
from .._storage import Claim, find_links

_VERSION_5, _VERSIONS_1_TO_4, _OF_1996 = 20103, 59354, 53546
_STAMP_BYTES = 64
_FIELDS = f"5i{_STAMP_BYTES}si2I"  # magic, extents, time stamp, site order, checksums
_UNUSED_CHECKSUM_BYTES = 4  # after the header of 1996


class _Kind(NamedTuple):
    magic: int
    order: str
    integer: str = "i"


# Some old files of the Cray T3D have integers of 64 bits.
_KINDS = [_Kind(_VERSIONS_1_TO_4, ">", "q")]
_KINDS += [_Kind(x, order) for x in (_VERSION_5, _VERSIONS_1_TO_4, _OF_1996) for order in "<>"]


def _kind(start: bytes) -> _Kind | None:
    marks = ((x, struct.pack(x.order + x.integer, x.magic)) for x in _KINDS)
    return next((kind for kind, mark in marks if start.startswith(mark)), None)


def recognises(start: bytes, length: int) -> bool:
    return _kind(start) is not None


def _unpacked(source: Source, kind: _Kind, fields: str) -> tuple[list[Any], int]:
    """The header's fields after the magic number, and its length."""
    layout = struct.Struct(kind.order + fields)
    if len(data := source.read(0, layout.size)) < layout.size:
        version = "" if kind.magic == _VERSION_5 else ", which is MILC's before version 5"
        raise corrupt(f"it ends within its header{version}")
    return list(layout.unpack(data)[1:]), layout.size


def read(source: Source) -> Contents:
    kind = _kind(source.read(0, 8))
    assert kind is not None
    checksums: list[Sums] = []
    if kind.magic == _VERSION_5:
        (*sizes, stamp, has_site_list, sum29, sum31), offset = _unpacked(source, kind, _FIELDS)
        header = {TIME_STAMP: terminated_text(stamp)}
        checksums = [(sum29, sum31)] if sum29 or sum31 else []  # other codes leave them zero
    elif kind.magic == _VERSIONS_1_TO_4:
        (*sizes, c1, c2), offset = _unpacked(source, kind, f"5{kind.integer}2f")
        header, has_site_list = {"c1": f"{c1:.7g}", "c2": f"{c2:.7g}"}, False
    else:
        (*sizes, length, has_site_list, count, text), _ = _unpacked(source, kind, "5iIiI200s")
        header = {"description": terminated_text(text[:count])}
        offset = min(length + _UNUSED_CHECKSUM_BYTES, source.length)
    if has_site_list:
        raise Unfit("its sites are in the order of MILC's nodes; save it anew with save_serial")
    extents = checked_extents(sizes)
    single, double = [f"{kind.order}f4"], [f"{kind.order}f8"]
    claim = Claim(3, single, rare_reals=double, is_verified=bool(checksums))
    offset, storage = find_links(source, [offset], source.length, extents, claim)
    return Contents("milc", extents, storage, offset, header, checksums)


def entries(header: Header) -> Header:
    require_no_entries("milc", header)
    for key, stamp in header.items():
        if key.lower() != TIME_STAMP:
            continue
        if re.search("[\0\ud800-\udfff]", stamp) or len(stamp.encode()) > _STAMP_BYTES:
            raise Unfit(f"milc has no room for this {key}; pass up to {_STAMP_BYTES} bytes of text")
        return {TIME_STAMP: stamp}
    return {}


def real_for(n: int, extents: Extents, precision: int) -> str:
    require_su3("milc", n)
    return "<f4"


def frame(contents: Contents, plaquette: float, link_trace: float) -> tuple[bytes, bytes]:
    (sums,) = contents.checksums or [(0, 0)]
    stamp = contents.header.get(TIME_STAMP, time.asctime(time.gmtime())).encode()
    return struct.pack("<" + _FIELDS, _VERSION_5, *contents.extents, stamp, 0, *sums), b""
