"""What a header says of a file's links, and how that is checked against the file's length."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from io import FileIO
from typing import NamedTuple

import numpy as np

MAX_TEXT_BYTES = 1 << 20  # of a header or an XML record
Extents = tuple[int, ...]


class Unfit(Exception):
    """A cause and its remedy. The caller adds the names of the function and the file."""


def corrupt(cause: str) -> Unfit:
    return Unfit(f"{cause}, so it is truncated or corrupt; get a new copy")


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
    checksum: tuple[int, ...] | None = None
    plaquette: Plaquette | None = None


@dataclass
class Source:
    """An open file, and what the caller knows of it."""

    file: FileIO
    length: int
    extents: Extents | None
    check: bool

    def read(self, offset: int, count: int) -> bytes:
        """Fewer bytes at the end of the file."""
        self.file.seek(offset)
        return self.file.read(count)

    def read_into(self, offset: int, room: memoryview) -> None:
        self.file.seek(offset)
        while len(room):
            if not (count := self.file.readinto(room)):
                raise corrupt("it has become shorter while it was read")
            room = room[count:]

    def _holds_unitary_links(self, offset: int, size: int, storage: Storage) -> bool:
        count = min(size // storage.link_bytes, 8, max(MAX_TEXT_BYTES // storage.link_bytes, 1))
        first = np.frombuffer(self.read(offset, count * storage.link_bytes), storage.real)
        with np.errstate(all="ignore"):
            norms = np.square(first.astype(float)).reshape(-1, 2 * storage.n).sum(1)
        is_unit = abs(norms - 1) < 1e-3
        return bool(is_unit.any() and (is_unit | (norms == 0)).all())

    def storage(
        self,
        offset: int,
        size: int,
        extents: Extents,
        stated: Storage | None,
        reals: Sequence[str],
    ) -> Storage:
        """That of `size` bytes of links. Some writers state none, or call every group SU(3). Then
        it follows from the size, if the first links come out unitary in one of the `reals`."""
        links, found = 4 * math.prod(extents), []
        is_open = stated is None or stated.n == 3
        for real in reals if is_open else ():
            n = math.isqrt(size // (links * 2 * int(real[-1])))
            is_short = stated is not None and stated.rows < stated.n
            found += [Storage(n, n, real), *[Storage(n + 1, n, real)] * is_short]
        fitting = [x for x in dict.fromkeys([stated, *found]) if x and x.link_bytes * links == size]
        fitting = [x for x in fitting if x.n > 1]
        if stated and fitting == [stated]:
            return stated
        for storage in fitting:
            if self._holds_unitary_links(offset, size, storage):
                return storage
        if stated in fitting or (fitting and stated is None and not self.check):
            return stated or fitting[0]
        if stated:
            wanted = stated.link_bytes * links
            raise corrupt(f"it has {size} bytes of links, and the lattice {extents} needs {wanted}")
        raise Unfit(
            f"its {size} bytes of data are no unitary links on the lattice {extents}; check the "
            "extents, and that this is a gauge field"
        )


def checked_extents(extents: Sequence[int]) -> Extents:
    if len(extents) != 4 or min(extents) < 1:
        raise Unfit(f"its lattice is {tuple(extents)}; only four positive extents can be read")
    return tuple(extents)


def whole_number(name: str, text: str | None, base: int = 10) -> int:
    digits = r"\+?[0-9]{1,9}" if base == 10 else r"(0[xX])?0{0,8}[0-9a-fA-F]{1,8}"
    if text is None or not re.fullmatch(digits, text):
        raise corrupt(f"its {name} is {'missing' if text is None else repr(text[:40])}")
    return int(text, base)


def as_text(data: bytes) -> str:
    return data.partition(b"\0")[0].decode(errors="replace")


def require_no_header(format: str, header: dict[str, str]) -> None:
    if header:
        raise Unfit(
            f"{format} has no room for a header of text; leave it out, or use nersc or ildg"
        )


def require_su3(format: str, n: int) -> None:
    if n != 3:
        raise Unfit(f"{format} holds only 3 x 3 links, and these have N = {n}; use nersc or ildg")
