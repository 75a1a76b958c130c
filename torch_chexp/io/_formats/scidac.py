"""ILDG's and SciDAC's formats: LIME records of XML, and one of the links."""

import math
import re
import time
import zlib
from collections.abc import Iterable

import numpy as np

from .. import _xml
from .._checksums import RotatedCrcs
from .._contents import MAX_TEXT_BYTES, Contents, Extents, NotLinks, Source, Sums, Unfit
from .._metadata import (
    CHECKSUM,
    DESCRIBING_RECORDS,
    ILDG_FORMAT,
    ILDG_NAME,
    LIME_DEFAULTS,
    PRIVATE_FILE,
    PRIVATE_RECORD,
    USER_FILE,
    USER_RECORD,
    Header,
)
from .._spelling import checksum_readings, terminated_text, unverifiable
from .lime import BEGINS_MESSAGE, ENDS_MESSAGE, MAGIC, Record, Records, record_header, text_record
from .scidac_fields import links_in

_ENTRIES = "torch_chexp-entries"  # takes them if the user's own XML fills the usual record
_OF_FERMIONS = re.compile("propagator|source-type", re.I)  # as tmLQCD names its records
_MAX_TEXTS_BYTES = 8 * MAX_TEXT_BYTES


def recognises(start: bytes, length: int) -> bool:
    return start.startswith(MAGIC)


def _text(source: Source, record: Record) -> str:
    if record.size > MAX_TEXT_BYTES:
        raise Unfit(
            f"its {record.type} has {record.size} bytes, and the limit is {MAX_TEXT_BYTES}; "
            "shorten that record"
        )
    return terminated_text(source.read(record.offset, record.size))


def _texts(source: Source, records: Records, data: Record, types: Iterable[str]) -> Header:
    """Those that belong to `data` or to the file. Long ones are left out unless they are needed."""
    texts, budget = Header(), _MAX_TEXTS_BYTES
    for type in (x for x in types if x in records.by_type):
        record = records.describing(data, type)
        is_for_a_field = type in (ILDG_FORMAT, ILDG_NAME, PRIVATE_RECORD, USER_RECORD, _ENTRIES)
        if type == CHECKSUM:
            record = next((x for x in records.by_type[type] if records.followed(x) == data), None)
        elif not record and not is_for_a_field:
            record = records.by_type[type][0]
        if record and (type in DESCRIBING_RECORDS or record.size <= min(budget, MAX_TEXT_BYTES)):
            texts[type], budget = _text(source, record), budget - record.size
    return texts


def _readings(source: Source, record: Record) -> list[Sums]:
    xml = _text(source, record)
    a, b = _xml.value(xml, "suma"), _xml.value(xml, "sumb")
    if a is not None and b is not None:
        return checksum_readings(CHECKSUM, a, b)
    if source.padding_start(record.offset, record.offset + record.size) > record.offset:
        raise unverifiable(CHECKSUM, xml[-40:])
    return []


def _checksum_of(source: Source, data: Record, sites: int) -> Sums:
    """Of any field. Data that are not spread over the lattice count as one site."""
    sites = sites if data.size and data.size % sites == 0 else 1
    site_bytes, end = data.size // sites, data.offset + data.size
    step = max(MAX_TEXT_BYTES // max(site_bytes, 1), 1)
    if sites == 1:
        crc = 0
        for offset in range(data.offset, end, MAX_TEXT_BYTES):
            crc = zlib.crc32(source.read(offset, min(MAX_TEXT_BYTES, end - offset)), crc)
        return crc, crc
    checksum = RotatedCrcs(">", sites, site_bytes)
    for first in range(0, sites, step):
        rows = np.empty((min(step, sites - first), site_bytes), np.uint8)
        source.read_into(data.offset + first * site_bytes, rows.reshape(-1).data)
        checksum.add(first, rows)
    return checksum.result()


def _checksums(
    source: Source, records: Records, data: Record, sites: int
) -> tuple[list[Sums], bool]:
    """Those of the file that no other field explains, and whether one must be that of `data`.

    Their place alone does not tell, since writers put them before or after the data, or at the end.
    """
    others, stated = [x for x in records.fields if x != data], {}
    for record in records.by_type.get(CHECKSUM, []):
        try:
            if sums := _readings(source, record):
                stated[record] = sums
        except Unfit:
            if records.followed(record) == data:
                raise
    has_own = len(stated) > len(others)
    for other in others if stated and not has_own else ():
        found = _checksum_of(source, other, sites)
        if explained := [x for x in stated if found in stated[x]]:
            del stated[min(explained, key=lambda x: records.followed(x) != other)]
    likeliest = sorted(stated, key=lambda x: records.followed(x) != data)
    has_own = has_own or any(records.followed(x) == data for x in stated)
    return [sums for x in likeliest for sums in stated[x]], has_own


def _read_field(source: Source, records: Records, data: Record) -> Contents:
    format = data.type.partition("-")[0]
    described = _texts(source, records, data, (ILDG_FORMAT, PRIVATE_FILE, PRIVATE_RECORD))
    if format == "scidac" and not described.keys() & {ILDG_FORMAT, PRIVATE_RECORD}:
        for type in filter(_OF_FERMIONS.search, records.by_type):
            raise NotLinks(f"a field with the record {type[:60]!r}")
    extents, storage = links_in(source, data, described, CHECKSUM in records.by_type)
    texts = _texts(source, records, data, records.by_type)
    header = _xml.entries_in(texts.get(USER_RECORD, "")) | _xml.entries_in(texts.pop(_ENTRIES, ""))
    contents = Contents(format, extents, storage, data.offset, header | texts)
    if source.verify:
        sites = math.prod(extents)
        contents.checksums, contents.owns_checksum = _checksums(source, records, data, sites)
    return contents


def read(source: Source) -> Contents:
    """The first field of links, and rather ILDG's than SciDAC's."""
    records, refusal = Records(source), None
    for type in "ildg-binary-data", "scidac-binary-data":
        for data in (x for x in records.fields if x.type == type):
            try:
                return _read_field(source, records, data)
            except NotLinks as error:
                refusal = refusal or error
    if records.fields:
        raise refusal or NotLinks(f"a record {records.fields[0].type[:60]!r}")
    raise Unfit("it has no record of links, so it is truncated or no gauge file; get another")


def entries(header: Header) -> Header:
    for key, text in header.items():
        if _xml.FORBIDDEN.search(key + text):
            raise Unfit(f"XML cannot hold the entry {key!r}; leave out its control characters")
    return header


def real_for(n: int, extents: Extents, precision: int) -> str:
    return f">f{precision // 8}"


def frame(contents: Contents, plaquette: float, link_trace: float) -> tuple[bytes, bytes]:
    """ILDG's has SciDAC's records too, so that readers of either format take it."""
    storage, extents, (sums,) = contents.storage, contents.extents, contents.checksums or [(0, 0)]
    letter, n = "F" if storage.precision == 32 else "D", storage.n
    dims = " ".join(map(str, extents))
    lattice = _xml.document("scidacFile", version="1.1", spacetime=4, dims=dims, volfmt=0)
    links = _xml.document(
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
    loose = dict(contents.header)
    of_file = loose.pop(USER_FILE, LIME_DEFAULTS[USER_FILE])
    of_ildg = []
    if contents.format == "ildg":
        sizes = dict(zip(("lx", "ly", "lz", "lt"), map(str, extents)))
        elements = {"version": "1.0", "field": f"su{n}gauge", "precision": str(storage.precision)}
        namespace = ' xmlns="http://www.lqcd.org/ildg"'
        of_ildg = [
            text_record(
                ILDG_FORMAT, _xml.document("ildgFormat", "", namespace, **elements, **sizes)
            ),
            text_record(ILDG_NAME, loose.pop(ILDG_NAME, "") or LIME_DEFAULTS[ILDG_NAME]),
        ]
    if (of_record := loose.pop(USER_RECORD, None)) is None:
        of_record, loose = _xml.of_entries(loose), {}
    size = 4 * math.prod(extents) * storage.link_bytes
    before = [
        text_record(PRIVATE_FILE, lattice, BEGINS_MESSAGE),
        text_record(USER_FILE, of_file, ENDS_MESSAGE),
        text_record(PRIVATE_RECORD, links, BEGINS_MESSAGE),
        text_record(USER_RECORD, of_record),
        *of_ildg,
        record_header(f"{contents.format}-binary-data", size),
    ]
    suma, sumb = (f"{x:08x}" for x in sums)
    checksum = _xml.document("scidacChecksum", version="1.0", suma=suma, sumb=sumb)
    after = text_record(CHECKSUM, checksum, ENDS_MESSAGE)
    if loose:  # last, where readers that expect a fixed sequence do not meet it
        after += text_record(_ENTRIES, _xml.of_entries(loose), BEGINS_MESSAGE | ENDS_MESSAGE)
    return b"".join(before), after
