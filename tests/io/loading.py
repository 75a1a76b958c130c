"""What the tests of gauge files share."""

import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest
import samples
import torch

import torch_chexp as ch

SMALL = 2, 2, 4, 2


def field(n=3, extents=(2, 4, 6, 2)):
    return samples.group(*extents, 4, n=n).contiguous()


@contextmanager
def file_of(data):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "field").write_bytes(data)
        yield Path(folder, "field")


def refused(path, cause, **options):
    with pytest.raises(ch.DomainError, match=cause) as caught:
        ch.io.load(path, **options)
    assert str(caught.value).startswith(f"io.load: {path}: ") and "; " in str(caught.value)
    return str(caught.value)


def assert_refused(data, cause, **options):
    """Without being called corrupt, unless that is the `cause`."""
    with file_of(data) as path:
        message = refused(path, cause, **options)
    assert ("corrupt" in message) == ("corrupt" in cause), message


def assert_loads(data, U, **options):
    """Without a warning. Returns what `info` says."""
    with file_of(data) as path, warnings.catch_warnings():
        warnings.simplefilter("error")
        found, described = ch.io.load(path, **options), ch.io.info(path, **options)
    assert found.shape == U.shape == (*described["extents"], 4, described["N"], described["N"])
    assert (found - U).abs().max() <= 8 * torch.finfo(found.dtype).eps * U.abs().max()
    return described


def assert_verified(data, U):
    """That it loads, but not with a bit changed that only a checksum can see."""
    assert_loads(data, U)
    entry = U[1, 1, 1, 1, 2, 0, 0].numpy()
    numbers = ((x, entry.astype(x).tobytes()) for x in (">c16", "<c16", ">c8", "<c8"))
    number, stored = next(x for x in numbers if x[1] in data)
    changed = bytearray(data)
    changed[data.index(stored) + (len(stored) - 1) * (number[0] == ">")] ^= 1
    assert_refused(changed, "checksum is .* corrupt")
