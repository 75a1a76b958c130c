"""LIME, the container of ILDG and SciDAC: its records, and which field each belongs to."""

import struct
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from .._contents import Source, Unfit, corrupt
from .._spelling import terminated_text

MAGIC = bytes.fromhex("456789ab")
BEGINS_MESSAGE, ENDS_MESSAGE = 0x8000, 0x4000
_HEADER = struct.Struct(">4sHHQ128s")  # magic, version, flags, size, type
_MAX_RECORDS = 4096


class Record(NamedTuple):
    offset: int
    size: int
    type: str
    message: int  # its number; all are in one if the writer sets no flags

    @property
    def is_data(self) -> bool:
        return self.type.endswith("-binary-data")


def _type(name: bytes) -> str:
    """The standard ones in their usual spelling."""
    text = terminated_text(name).strip()
    usual = text.lower().replace("_", "-")
    is_standard = usual.startswith(("ildg-", "scidac-")) or usual.endswith("-binary-data")
    return usual if is_standard else text


def _walk(source: Source) -> Iterator[Record]:
    offset, padding, message, used = 0, 0, 0, source.padding_start(0, source.length)
    for _ in range(_MAX_RECORDS):
        # Some writers do not pad a record to a multiple of 8 bytes.
        if source.read(offset, len(MAGIC)) != MAGIC:
            offset += padding
        header = source.read(offset, _HEADER.size)
        if not MAGIC.startswith(header[: len(MAGIC)]):
            raise Unfit(
                f"what follows byte {offset} is neither a LIME record nor padding; cut it off if "
                "it was appended, or else get a new copy"
            )
        if len(header) < _HEADER.size:
            raise corrupt(f"it ends within the header of the LIME record at byte {offset}")
        _, _, flags, size, name = _HEADER.unpack(header)
        message += bool(flags & BEGINS_MESSAGE)
        record = Record(offset + _HEADER.size, size, _type(name), message)
        message += bool(flags & ENDS_MESSAGE)
        offset, padding = record.offset + size, -size % 8
        if offset > source.length:
            raise corrupt(f"it ends within the {size} bytes of its record {record.type[:40]!r}")
        yield record
        if used <= offset + padding:
            return
    raise Unfit(f"it has more than {_MAX_RECORDS} records; extract the gauge field's")


class Records:
    """Those of a file. Each record of data is a field, and the others describe fields."""

    def __init__(self, source: Source) -> None:
        self.fields: list[Record] = []
        self.by_type: dict[str, list[Record]] = {}
        self._fields_in: defaultdict[int, list[Record]] = defaultdict(list)
        for record in _walk(source):
            if record.is_data:
                self.fields.append(record)
                self._fields_in[record.message].append(record)
            else:
                self.by_type.setdefault(record.type, []).append(record)

    def owner(self, record: Record) -> Record | None:
        """The field that shares its message, if that tells."""
        fields = self._fields_in[record.message]
        return fields[0] if len(fields) == 1 else None

    def followed(self, record: Record) -> Record:
        """The field of a record that usually comes after its data."""
        before = bisect_left(self.fields, record)
        return self.owner(record) or self.fields[max(before - 1, 0)]

    def describing(self, field: Record, type: str) -> Record | None:
        """The record of `type` that belongs to `field`, wherever it stands."""
        records, rivals = self.by_type.get(type, []), self.fields
        if type.startswith("ildg-") and field.type.startswith("ildg-"):
            rivals = [x for x in rivals if x.type == field.type]
        place = rivals.index(field)
        if own := [x for x in records if self.owner(x) == field]:
            records = own
        elif len(records) == len(rivals):
            return records[place]
        else:
            taken = set(rivals)
            records = [x for x in records if self.owner(x) not in taken]
        # A description precedes its field, unless no other field follows it.
        start = rivals[place - 1].offset if place else 0
        if before := [x for x in records if start < x.offset < field.offset]:
            return before[-1]
        after = [x for x in records if x.offset > field.offset]
        return after[0] if after and (own or field == rivals[-1]) else None


def record_header(type: str, size: int, flags: int = 0) -> bytes:
    return _HEADER.pack(MAGIC, 1, flags, size, type.encode())


def text_record(type: str, text: str, flags: int = 0) -> bytes:
    data = text.encode()
    return record_header(type, len(data), flags) + data + bytes(-len(data) % 8)
