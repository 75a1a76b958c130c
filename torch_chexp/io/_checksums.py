"""The formats' checksums, over any sites in any order, so that ranks can combine theirs."""

import zlib

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
_MODULI = 29, 31
_PERIOD = 29 * 31


class Checksum:
    """None, for a format without one. `order` is "<" or ">"."""

    is_sum = True  # whether parts combine by addition, or by exclusive or

    def __init__(self, order: str, sites: int, site_bytes: int) -> None:
        self._word = np.dtype(f"{order}u4")

    def add(self, first: int, data: Bytes) -> None:
        """A row of bytes for each site from the index `first` on."""

    def result(self) -> tuple[int, ...]:
        return ()


class WordSum(Checksum):
    """NERSC's: the sum of the 32-bit words."""

    _total = 0

    def add(self, first: int, data: Bytes) -> None:
        self._total += int(data.view(self._word).sum(dtype=np.uint32))

    def result(self) -> tuple[int, ...]:
        return (self._total % 2**32,)


class _Rotating(Checksum):
    """Two exclusive ors of words, each rotated by its index modulo 29 and modulo 31.

    Sites 29 * 31 apart are treated alike, so they are merged first, which numpy does quickly.
    """

    is_sum = False

    def __init__(self, order: str, sites: int, site_bytes: int) -> None:
        super().__init__(order, sites, site_bytes)
        self._merged = np.zeros((min(sites, _PERIOD), site_bytes), np.uint8)
        self._is_odd = np.zeros(len(self._merged), bool)  # of the number of sites in each

    def add(self, first: int, data: Bytes) -> None:
        while len(data):
            start = first % _PERIOD
            count = min(len(data), _PERIOD - start)
            self._merged[start : start + count] ^= data[:count]
            self._is_odd[start : start + count] ^= True
            first, data = first + count, data[count:]

    def _words(self) -> NDArray[np.uint64]:
        raise NotImplementedError

    def result(self) -> tuple[int, ...]:
        words, sums = self._words(), []
        for modulus in _MODULI:
            shifted = words << np.arange(len(words), dtype=np.uint64) % np.uint64(modulus)
            total = int(np.bitwise_xor.reduce(shifted))
            sums.append((total ^ total >> 32) % 2**32)
        return tuple(sums)


class RotatedWords(_Rotating):
    """MILC's."""

    def _words(self) -> NDArray[np.uint64]:
        return self._merged.view(self._word).ravel().astype(np.uint64)


class RotatedCrcs(_Rotating):
    """SciDAC's, of each site's CRC-32. That is linear but for a constant, which pairs cancel."""

    def _words(self) -> NDArray[np.uint64]:
        constant = zlib.crc32(bytes(self._merged.shape[1]))
        pairs = zip(self._merged, self._is_odd)
        return np.array(
            [zlib.crc32(x.data) ^ (0 if odd else constant) for x, odd in pairs], np.uint64
        )
