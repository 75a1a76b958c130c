import gzip
import io
import os
import random
from unittest import mock

import gauge_files as files
import pytest
from loading import SMALL, assert_loads, assert_refused, field, file_of

import torch_chexp as ch
from torch_chexp.io import _gzip


@pytest.mark.parametrize("format", files.WRITERS)
def test_every_format(format):
    U = field(3, (6, 4, 6, 8))  # several chunks
    data = files.WRITERS[format](U)
    described, packed = assert_loads(data, U), gzip.compress(data, 1)
    parts = b"", data[:3], data[3:70000], data[70000:] + b"\n"
    for variant in packed, packed + b"\n", packed + bytes(512), b"".join(map(gzip.compress, parts)):
        assert assert_loads(variant, U) == described


def test_damage():
    data = files.old_milc(field(3, SMALL))  # which has no check of its own
    packed = gzip.compress(data)
    for length in 3, 9, 100, len(packed) - 8, len(packed) - 1:
        assert_refused(packed[:length], "gzip stream ends early.* corrupt")
    for at in 3, 500, -6, -1:
        changed = bytearray(packed)
        changed[at] ^= 0x80
        assert_refused(changed, "gzip stream.* corrupt", check=False)
    assert_refused(packed + b"more", "no padding")
    assert_refused(gzip.compress(data[:-9]), "truncated")
    assert_refused(gzip.compress(packed), "compressed twice")
    assert_refused(gzip.compress(b""), "empty")


def test_reads_at_any_offset():
    draw = random.Random(0)
    parts = [draw.randbytes(9000), bytes(50000), b"", draw.randbytes(30000)]
    data = b"".join(parts)
    small = {"_INPUT_BYTES": 61, "_OUTPUT_BYTES": 200, "_LEAST_SPACING": 500}
    with mock.patch.multiple(_gzip, **small, _MOST_CHECKPOINTS=16):
        file = _gzip.Unpacked(io.BytesIO(b"\0".join(map(gzip.compress, parts))))
        assert file.length == len(data) and 8 <= len(file._checkpoints) <= 16
        for _ in range(500):
            offset, count = draw.randrange(len(data) + 99), draw.randrange(3000)
            file.seek(offset)
            assert file.read(count) + file.read(5) == data[offset : offset + count + 5]


@pytest.mark.parametrize("format", files.WRITERS)
def test_save_compresses_by_the_name(format, tmp_path):
    U, path = field().cfloat(), tmp_path / "field.gz"
    ch.io.save(path, U, format=format)
    assert_loads(gzip.decompress(path.read_bytes()), U)
    failure = mock.patch("shutil.copyfileobj", side_effect=OSError("disk full"))
    with failure, pytest.raises(OSError, match="disk full"):
        ch.io.save(path, -U, format=format)
    assert os.listdir(tmp_path) == ["field.gz"] and ch.io.load(path, dtype=U.dtype).equal(U)


def test_the_name_does_not_matter_for_reading():
    with file_of(files.nersc(U := field())) as path:
        assert ch.io.load(path.rename(path.with_suffix(".gz"))).equal(U)
