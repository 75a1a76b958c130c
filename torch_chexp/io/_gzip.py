"""Reads a gzip file at any offset, in little memory and without a copy on disk."""

import gzip
import os
import shutil
import zlib
from bisect import bisect_right
from contextlib import suppress
from typing import Any, NamedTuple

from ._contents import PADDING, Readable, Unfit, corrupt

MAGIC = b"\x1f\x8b\x08"
_WITH_GZIP_HEADER = 16 + zlib.MAX_WBITS
_INPUT_BYTES, _OUTPUT_BYTES = 64 << 10, 256 << 10
_LEAST_SPACING, _MOST_CHECKPOINTS = 4 << 20, 128


class _Checkpoint(NamedTuple):
    offset: int
    packed_offset: int
    decompressor: Any


class Unpacked:
    """A first pass finds the length, verifies the CRC, and leaves checkpoints to resume from."""

    def __init__(self, file: Readable) -> None:
        self._file, self._position = file, 0
        self._checkpoints = [_Checkpoint(0, 0, zlib.decompressobj(_WITH_GZIP_HEADER))]
        self._resume(self._checkpoints[0])
        spacing = _LEAST_SPACING
        while self._advance():
            if self._end >= self._checkpoints[-1].offset + spacing:
                state = self._decompressor.copy()
                self._checkpoints.append(_Checkpoint(self._end, self._packed_offset, state))
            if len(self._checkpoints) > _MOST_CHECKPOINTS:
                self._checkpoints, spacing = self._checkpoints[::2], 2 * spacing
        self.length = self._end

    def _resume(self, checkpoint: _Checkpoint) -> None:
        self._end, self._packed_offset = checkpoint.offset, checkpoint.packed_offset
        self._decompressor = checkpoint.decompressor.copy()
        self._piece = b""  # the unpacked bytes just before `_end`

    def _advance(self) -> bool:
        """Unpacks the next piece, which may be empty. False at the end of the file."""
        self._file.seek(self._packed_offset)
        packed = self._file.read(_INPUT_BYTES)
        if self._decompressor.eof:  # parallel compressors write several members
            if padding := len(packed) - len(packed.lstrip(PADDING)):
                self._packed_offset += padding
                return True
            if not packed:
                return False
            if not MAGIC.startswith(packed[: len(MAGIC)]):
                raise Unfit(
                    f"its gzip stream ends at byte {self._packed_offset}, and what follows is no "
                    "padding; cut that off, or get a new copy"
                )
            self._decompressor = zlib.decompressobj(_WITH_GZIP_HEADER)
        state = self._decompressor
        try:
            self._piece = state.decompress(packed, _OUTPUT_BYTES)
        except zlib.error as error:
            raise corrupt(f"its gzip stream is invalid ({error})") from None
        if not (packed or self._piece or state.eof):
            raise corrupt("its gzip stream ends early")
        left = state.unused_data if state.eof else state.unconsumed_tail
        self._packed_offset += len(packed) - len(left)
        self._end += len(self._piece)
        return True

    def seek(self, offset: int, /) -> None:
        self._position = offset
        nearest = bisect_right(self._checkpoints, offset, key=lambda x: x.offset) - 1
        if offset < self._end - len(self._piece) or self._checkpoints[nearest].offset > self._end:
            self._resume(self._checkpoints[nearest])

    def readinto(self, buffer: memoryview, /) -> int:
        filled = 0
        while filled < len(buffer):
            if self._position < self._end:
                part = memoryview(self._piece)[self._position - self._end :][: len(buffer) - filled]
                buffer[filled : filled + len(part)] = part
                filled, self._position = filled + len(part), self._position + len(part)
            elif not self._advance():
                break
        return filled

    def read(self, count: int, /) -> bytes:
        buffer = memoryview(bytearray(count))
        return bytes(buffer[: self.readinto(buffer)])


def pack_in_place(path: str) -> None:
    packed_path = f"{path}.gz"
    try:
        with open(path, "rb") as plain, open(packed_path, "xb") as file:
            # Links hardly compress, so a higher level only takes longer.
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
                shutil.copyfileobj(plain, packed)
            file.flush()
            os.fsync(file.fileno())
        os.replace(packed_path, path)
    finally:
        with suppress(OSError):
            os.remove(packed_path)
