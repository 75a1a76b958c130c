"""MILC's binary format of version 5 and later."""

import struct
import time

from ._contents import (
    Contents,
    Source,
    Storage,
    Unfit,
    as_text,
    checked_extents,
    corrupt,
    require_no_header,
    require_su3,
)

_MAGIC, _OLDER = 20103, (59354, 53546)
_FIELDS = "5i64si2I"  # magic, extents, time stamp, site order, checksums
_SIZE = struct.calcsize("<" + _FIELDS)


def _byte_order(start: bytes, magic: int) -> str | None:
    return next((order for order in "<>" if start[:4] == struct.pack(f"{order}i", magic)), None)


def recognises(start: bytes, length: int) -> bool:
    return any(_byte_order(start, magic) for magic in (_MAGIC, *_OLDER))


def read(source: Source) -> Contents:
    start = source.read(0, _SIZE)
    if not (order := _byte_order(start, _MAGIC)):
        raise Unfit("it is in a format of MILC before version 5; save it anew with MILC")
    if len(start) < _SIZE:
        raise corrupt("it ends within its header")
    _, *sizes, stamp, has_site_list, sum29, sum31 = struct.unpack(order + _FIELDS, start)
    if has_site_list:
        raise Unfit("its sites are in the order of MILC's nodes; save it anew with save_serial")
    extents, real = checked_extents(sizes), f"{order}f4"
    size = source.length - _SIZE
    storage = source.storage(_SIZE, size, extents, Storage(3, 3, real), [real, f"{order}f8"])
    checksum = (sum29, sum31) if sum29 or sum31 else None  # other codes leave them zero
    return Contents("milc", extents, storage, _SIZE, {"time_stamp": as_text(stamp)}, checksum)


def real_for(n: int, extents: tuple[int, ...], precision: int, header: dict[str, str]) -> str:
    require_su3("milc", n)
    require_no_header("milc", header)
    return "<f4"


def frame(contents: Contents, plaquette: float, link_trace: float) -> tuple[bytes, bytes]:
    sums, stamp = contents.checksum or (0, 0), time.asctime(time.gmtime()).encode()
    return struct.pack("<" + _FIELDS, _MAGIC, *contents.extents, stamp, 0, *sums), b""
