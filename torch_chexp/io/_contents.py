"""An open file, and what its header says of the links."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

MAX_TEXT_BYTES = 1 << 20  # of a header or an XML record
PADDING = b"\0 \t\n\r\x1a"  # what editors, tapes and transfers append
Extents = tuple[int, ...]
Sums = tuple[int, ...]  # the words of one checksum


class Unfit(Exception):
    """A cause and its remedy. The caller adds the names of the function and the file."""


class NotLinks(Unfit):
    def __init__(self, what: str) -> None:
        super().__init__(f"it holds {what}, not the links of an SU(N) gauge field; pass their file")


def corrupt(cause: str) -> Unfit:
    """Only for what no sound file can show."""
    return Unfit(f"{cause}, so it is truncated or corrupt; get a new copy")


def has_shrunk() -> Unfit:
    return Unfit("it has become shorter while it was read; wait until it is written")


class Storage(NamedTuple):
    """Of one link."""

    n: int
    rows: int  # n, or n - 1 if the last follows from det U = 1
    real: str  # as numpy names it, such as ">f8"

    @property
    def precision(self) -> int:
        return 8 * int(self.real[-1])

    @property
    def link_bytes(self) -> int:
        return self.rows * self.n * self.precision // 4

    def __str__(self) -> str:
        order = "big" if self.real[0] == ">" else "little"
        return f"{self.rows} x {self.n} complex numbers in {self.precision}-bit {order}-endian"


class Plaquette(NamedTuple):
    """The mean of Re tr P / N."""

    value: float
    rounding: float = 0.0  # by the digits that are printed


@dataclass
class Contents:
    format: str
    extents: Extents
    storage: Storage
    offset: int  # of the links
    header: dict[str, str] = field(default_factory=dict)
    checksums: Sequence[Sums] = ()  # the links must have one of these, if there are any
    plaquette: Plaquette | None = None
    owns_checksum: bool = True  # if not, those may be of another field in the file


class Readable(Protocol):
    def seek(self, offset: int, /) -> object: ...
    def read(self, count: int, /) -> bytes: ...
    def readinto(self, buffer: memoryview, /) -> int | None: ...


@dataclass
class Source:
    """An open file, and what the caller knows of it."""

    file: Readable
    length: int
    extents: Extents | None
    check: bool  # whether to refuse data that do not look like links
    verify: bool  # whether the checksum and the plaquette are needed

    def read(self, offset: int, count: int) -> bytes:
        """Fewer bytes at the end of the file."""
        self.file.seek(offset)
        return self.file.read(count)

    def read_into(self, offset: int, buffer: memoryview) -> None:
        self.file.seek(offset)
        while len(buffer):
            if not (count := self.file.readinto(buffer)):
                raise has_shrunk()
            buffer = buffer[count:]

    def padding_start(self, start: int, end: int) -> int:
        """From there to `end`, every byte could be padding."""
        count = 4096
        while end > start:
            first = max(end - count, start)
            if kept := len(self.read(first, end - first).rstrip(PADDING)):
                return first + kept
            end, count = first, min(16 * count, 4 << 20)
        return start


def checked_extents(extents: Sequence[int]) -> Extents:
    if len(extents) != 4 or min(extents) < 1:
        raise Unfit(
            f"its lattice is {tuple(extents)}; only four positive extents can be read, so check "
            "its header"
        )
    return tuple(extents)


def require_su3(format: str, n: int) -> None:
    if n != 3:
        raise Unfit(f"{format} holds only 3 x 3 links, and these have N = {n}; use nersc or ildg")
