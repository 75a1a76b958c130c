"""ILDG's and SciDAC's formats: LIME records of XML, and one of the links.

The XML is searched and never parsed, as that of many writers is not well formed.
"""

import math
import re
import struct
import time
from collections.abc import Iterator
from typing import NamedTuple

from ._contents import (
    MAX_TEXT_BYTES,
    Contents,
    Extents,
    Source,
    Storage,
    Unfit,
    as_text,
    checked_extents,
    corrupt,
    whole_number,
)

_HEADER = struct.Struct(">IHHQ128s")  # magic, version, flags, size, type
_MAGIC, _BEGINS_MESSAGE, _ENDS_MESSAGE = 0x456789AB, 0x8000, 0x4000
_MAX_RECORDS, _MAX_TEXTS_BYTES = 4096, 8 * MAX_TEXT_BYTES
_FORMAT, _FILE, _RECORD = "ildg-format", "scidac-private-file-xml", "scidac-private-record-xml"
_CHECKSUM, _NAME, _USER = "scidac-checksum", "ildg-data-lfn", "scidac-record-xml"
_OURS = _FORMAT, _FILE, _RECORD, _CHECKSUM, _NAME, _USER, "scidac-file-xml"
_REAL_BYTES = {"32": 4, "F": 4, "64": 8, "D": 8}
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"}
_ESCAPES |= {blank: f"&#{ord(blank)};" for blank in "\t\n\r"}


class _Record(NamedTuple):
    type: str
    offset: int
    size: int


def recognises(start: bytes, length: int) -> bool:
    return start[:4] == _MAGIC.to_bytes(4, "big")


def _records(source: Source) -> Iterator[_Record]:
    offset = 0
    for _ in range(_MAX_RECORDS):
        if offset >= source.length:
            return
        header = source.read(offset, _HEADER.size)
        if len(header) < _HEADER.size or not recognises(header, 0):
            raise corrupt(f"no whole LIME record begins at byte {offset}")
        *_, size, name = _HEADER.unpack(header)
        record = _Record(as_text(name).strip(), offset + _HEADER.size, size)
        if record.offset + size > source.length:
            raise corrupt(f"it ends within the {size} bytes of its record {record.type[:40]!r}")
        yield record
        offset = record.offset + size + -size % 8
    raise Unfit(f"it has more than {_MAX_RECORDS} records; extract the gauge field's")


def _texts(source: Source, records: list[_Record]) -> dict[str, str]:
    """The first record of each type. Others than those that we need are left out if long."""
    texts, room = dict[str, str](), _MAX_TEXTS_BYTES
    for name, offset, size in records:
        is_needed = name in (_FORMAT, _FILE, _RECORD, _CHECKSUM)
        if size > MAX_TEXT_BYTES and is_needed:
            raise corrupt(f"its {name} has {size} bytes, and the limit is {MAX_TEXT_BYTES}")
        if name not in texts and (is_needed or size <= min(room, MAX_TEXT_BYTES)):
            texts[name], room = as_text(source.read(offset, size)), room - size
    return texts


def _element(xml: str, name: str) -> str | None:
    before, *comments = xml.split("<!--")
    xml = before + "".join(comment.partition("-->")[2] for comment in comments)
    found = re.search(rf"<(?:\w{{1,20}}:)?{name}(?:\s[^<>]{{0,200}})?>([^<]*)<", xml)
    return found[1].strip() if found else None


def _extents(source: Source, texts: dict[str, str]) -> Extents:
    stated = []
    if _FORMAT in texts:
        tags = "lx", "ly", "lz", "lt"
        stated.append([whole_number(tag, _element(texts[_FORMAT], tag)) for tag in tags])
    if (dims := _element(texts.get(_FILE, ""), "dims")) is not None:
        stated.append([whole_number("dims", extent) for extent in dims.split()[:8]])
    if stated and stated[0] != stated[-1]:
        raise corrupt(f"it states the extents {stated[0]} and {stated[-1]}")
    if not stated and source.extents is None:
        raise Unfit("it does not state its lattice; pass extents=(x, y, z, t)")
    return checked_extents(stated[0] if stated else source.extents or ())


def _storage(source: Source, data: _Record, extents: Extents, texts: dict[str, str]) -> Storage:
    ildg, scidac = texts.get(_FORMAT, ""), texts.get(_RECORD, "")
    kind = _element(ildg, "field") or _element(scidac, "datatype") or ""
    if re.search(r"(?i)fermion|propagator|u1phase|^s[op]\d", kind):
        raise Unfit(f"it holds {kind[:40]!r}; only SU(N) gauge fields can be read")
    precision = _element(ildg, "precision") or _element(scidac, "precision")
    if precision is None:
        return source.storage(data.offset, data.size, extents, None, [">f8", ">f4"])
    if precision.upper() not in _REAL_BYTES:
        raise corrupt(f"its precision is {precision[:40]!r}")
    real, group = f">f{_REAL_BYTES[precision.upper()]}", re.fullmatch(r"su(\d+)gauge", kind)
    n = whole_number("N", group[1] if group else _element(scidac, "colors") or "3")
    rows = whole_number("rows", _element(ildg, "rows") or str(n))
    if rows not in (n, n - 1):
        raise Unfit(f"it keeps {rows} of {n} rows; only the last can be restored")
    return source.storage(data.offset, data.size, extents, Storage(n, rows, real), [real])


def read(source: Source) -> Contents:
    records = list(_records(source))
    fields = [k for k, x in enumerate(records) if x.type.endswith("-binary-data")]
    names = [records[k].type for k in fields]
    format = next((x for x in ("ildg", "scidac") if f"{x}-binary-data" in names), None)
    if format is None:
        raise Unfit("it has no record of links, so it is truncated or no gauge file; get another")
    which = names.index(f"{format}-binary-data")
    previous, own, following = [-1, *fields, len(records)][which : which + 3]
    # A field's records precede it, but for its checksum. Some are for the whole file.
    before = [x for x in records[previous + 1 : own] if x.type != _CHECKSUM][::-1]
    common = [x for x in records if x.type in (_FILE, "scidac-file-xml")]
    texts = _texts(source, [*before, *records[own + 1 : following], *common])
    extents = _extents(source, texts)
    storage = _storage(source, records[own], extents, texts)
    entries = re.findall(r'<entry key="([^"<]*)">([^<]*)</entry>', texts.get(_USER, ""))
    header = {_unescaped(key): _unescaped(value) for key, value in entries} | texts
    contents = Contents(format, extents, storage, records[own].offset, header)
    if source.check and _CHECKSUM in texts:
        sums = (whole_number(x, _element(texts[_CHECKSUM], x), 16) for x in ("suma", "sumb"))
        contents.checksum = tuple(sums)
    return contents


def _escaped(text: str) -> str:
    return text.translate(str.maketrans(_ESCAPES))


def _unescaped(text: str) -> str:
    for character, escape in reversed(_ESCAPES.items()):
        text = text.replace(escape, character)
    return text


def real_for(n: int, extents: tuple[int, ...], precision: int, header: dict[str, str]) -> str:
    for key, value in header.items():
        if re.search("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", key + value):
            raise Unfit(f"XML cannot hold the entry {key!r}; leave out its control characters")
    return f">f{precision // 8}"


def _xml(root: str, body: str = "", attributes: str = "", **elements: object) -> str:
    body += "".join(f"<{name}>{value}</{name}>" for name, value in elements.items())
    return f'<?xml version="1.0" encoding="UTF-8"?><{root}{attributes}>{body}</{root}>'


def _record(name: str, text: str, flags: int = 0) -> bytes:
    data = text.encode()
    return _HEADER.pack(_MAGIC, 1, flags, len(data), name.encode()) + data + bytes(-len(data) % 8)


def frame(contents: Contents, plaquette: float, link_trace: float) -> tuple[bytes, bytes]:
    """With SciDAC's records too, so that readers of either format take it."""
    storage, extents, sums = contents.storage, contents.extents, contents.checksum or (0, 0)
    letter, n = "F" if storage.precision == 32 else "D", storage.n
    dims = " ".join(map(str, extents))
    lattice = _xml("scidacFile", version="1.1", spacetime=4, dims=dims, volfmt=0)
    links = _xml(
        "scidacRecord",
        version="1.1",
        date=time.asctime(time.gmtime()) + " UTC",
        recordtype=0,
        datatype=f"QDP_{letter}{n if n < 4 else 'N'}_ColorMatrix",
        precision=letter,
        colors=n,
        spins=1,
        typesize=storage.link_bytes,
        datacount=4,
    )
    sizes = dict(zip(("lx", "ly", "lz", "lt"), map(str, extents)))
    elements = {"version": "1.0", "field": f"su{n}gauge", "precision": str(storage.precision)}
    ildg = _xml("ildgFormat", "", ' xmlns="http://www.lqcd.org/ildg"', **elements, **sizes)
    entries = [(key, value) for key, value in contents.header.items() if key not in _OURS]
    user = "".join(f'<entry key="{_escaped(k)}">{_escaped(x)}</entry>' for k, x in entries)
    before = [
        _record(_FILE, lattice, _BEGINS_MESSAGE),
        _record("scidac-file-xml", _xml("info", creator="torch_chexp"), _ENDS_MESSAGE),
        _record(_RECORD, links, _BEGINS_MESSAGE),
        _record(_USER, _xml("info", user)),
        _record(_FORMAT, ildg),
        _record(_NAME, contents.header.get(_NAME) or "lfn://"),
        _HEADER.pack(
            _MAGIC, 1, 0, 4 * math.prod(extents) * storage.link_bytes, b"ildg-binary-data"
        ),
    ]
    checksum = _xml("scidacChecksum", version="1.0", suma=f"{sums[0]:08x}", sumb=f"{sums[1]:08x}")
    return b"".join(before), _record(_CHECKSUM, checksum, _ENDS_MESSAGE)
