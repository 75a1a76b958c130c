"""The cache of GPU kernels gives back what was stored, or nothing."""

import errno
import os
import stat
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from first_use import needs_nvrtc

from torch_chexp._runtime.gpu import cache

CONTENTS = bytes(range(256)) * 9


@pytest.fixture(autouse=True)
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_CHEXP_CACHE", str(tmp_path / "new" / "cache"))
    monkeypatch.setattr(cache, "_has_complained", False)
    return tmp_path / "new" / "cache"


def test_where_it_is(monkeypatch, root):
    assert cache.location().parent == root
    monkeypatch.setenv("HOME", "/somewhere")
    for chosen, usual, expected in [
        ("~/mine", "/usual", "/somewhere/mine"),
        ("", "/usual", "/usual/torch_chexp"),
        ("", "relative", "/somewhere/.cache/torch_chexp"),
    ]:
        monkeypatch.setenv("TORCH_CHEXP_CACHE", chosen), monkeypatch.setenv("XDG_CACHE_HOME", usual)
        assert cache.location().parent == Path(expected)


def test_it_is_private_whatever_the_umask(root):
    before = os.umask(0)
    try:
        with cache.turn_to_make("key"):
            assert cache.write("key", CONTENTS)
    finally:
        os.umask(before)
    assert cache.read("key") == CONTENTS and cache.read("other") is None
    paths = root.rglob("*")
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o700, 0o600]


DAMAGES = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "longer": lambda path: path.write_bytes(path.read_bytes() + b"\0"),
    "altered": lambda path: path.write_bytes(path.read_bytes().replace(b"\x80", b"\x81", 1)),
    "of another key": lambda path: path.with_name("other").replace(path),
    "open to others": lambda path: path.chmod(0o666),
    "a pipe": lambda path: (path.unlink(), os.mkfifo(path, 0o600)),
    "a loop": lambda path: (path.unlink(), path.symlink_to(path)),
}


@pytest.mark.parametrize("damage", DAMAGES.values(), ids=DAMAGES)
def test_a_damaged_entry_is_ignored_and_replaced(damage):
    cache.write("key", CONTENTS), cache.write("other", CONTENTS)
    damage(cache.location() / "key")
    assert cache.read("key") is None
    assert cache.write("key", CONTENTS) and cache.read("key") == CONTENTS


def test_a_folder_that_others_may_write_to_is_not_read(caplog):
    cache.write("key", CONTENTS)
    cache.location().chmod(0o777)
    assert cache.read("key") is None and not cache.write("key", CONTENTS)
    assert "another user" in caplog.text


def test_the_folder_of_another_user_is_not_read(monkeypatch):
    cache.write("key", CONTENTS)
    folder, other = cache.location(), os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: other)
    assert cache.location() != folder
    folder.rename(cache.location())
    assert cache.read("key") is None


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT, errno.EROFS])
def test_a_full_or_read_only_disk_is_mentioned_once(number, monkeypatch, caplog):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    cache.write("old", CONTENTS)
    monkeypatch.setattr(os, "replace", fail)
    assert not cache.write("key", CONTENTS) and not cache.write("key", CONTENTS)
    (record,) = caplog.records
    assert os.strerror(number) in record.message and "TORCH_CHEXP_CACHE" in record.message
    assert [path.name for path in cache.location().iterdir()] == ["old"]
    assert cache.read("old") == CONTENTS


def test_a_cache_that_cannot_be_made(root):
    root.parent.write_text("a file")
    with cache.turn_to_make("key"):
        assert not cache.write("key", CONTENTS) and cache.read("key") is None


def test_a_stopped_rank_holds_nobody_up_for_good(monkeypatch):
    monkeypatch.setattr(cache, "_PATIENCE_SECONDS", 0.2)

    def other_rank():
        with cache.turn_to_make("key"):
            cache.write("key", CONTENTS)

    with cache.turn_to_make("key"):
        (thread := threading.Thread(target=other_rank)).start()
        thread.join(60)
        assert cache.read("key") == CONTENTS


RANKS = """
import os, torch
from torch_chexp._runtime.gpu import cache, compiling, variants
compiled = compiling._compiled
compiling._compiled = lambda *args: (os.write(1, b"compiled "), compiled(*args))[1]
for _ in range(3):
    os.fork()
output = compiling.binary_for(variants.Variant("multiply", torch.float32, 3), "sm_80", quiet=True)
os.write(1, cache.digest(output.machine_code).encode() + b" ")
os._exit(0)
"""


@needs_nvrtc
@pytest.mark.slow
def test_one_of_eight_ranks_compiles():
    words = subprocess.run(
        [sys.executable, "-c", RANKS], capture_output=True, text=True
    ).stdout.split()
    assert len(words) == 9 and words.count("compiled") == 1 and len(set(words)) == 2
    assert len(list(cache.location().iterdir())) == 1
