"""The PTX executor finds what it is there to find. These run under `make check-device`."""

import ctypes
import re

import counting
import device
import pytest
import references
import samples
import torch
from first_use import altering
from references import error

import torch_chexp as ch

pytestmark = pytest.mark.skipif(not device.executor, reason="runs under make check-device")

# %out and %in are addresses of 64 words each, and %own is that of word %t in shared memory.
KERNEL = """
.visible .entry trial(.param .u64 out, .param .u64 in) {
  .reg .b64 %out, %in; .reg .b32 %t, %own, %x; .reg .pred %first;
  .shared .align 4 .b8 words[256];
  .local .align 4 .b8 stack[16];
  ld.param.u64 %out, [out]; ld.param.u64 %in, [in];
  mov.u32 %t, %tid.x; setp.eq.u32 %first, %t, 0;
  mad.lo.u32 %own, %t, 4, words;
  BODY
  ret;
}
"""
WRITE, READ = "st.shared.u32 [%own], %t;", "ld.shared.u32 %x, [words+4];"
STORE = "mad.wide.u32 %out, %t, 4, %out; st.global.u32 [%out], %x;"


def launch(body, blocks=1):
    """What went wrong, if anything, and the output."""
    memory = torch.zeros(2, 64, dtype=torch.int32)
    addresses = [ctypes.c_void_p(row.data_ptr()) for row in memory]
    device.executor.allow([(addresses[1].value, 256)], [(addresses[0].value, 256)])
    arguments = (ctypes.c_void_p * 2)(*map(ctypes.addressof, addresses))
    ptx = KERNEL.replace("BODY", body).encode()
    fault = device.executor.driver.executor_launch(ptx, blocks, 64, arguments)
    return fault and fault.decode(), memory[0].tolist()


def test_right_programs_run():
    assert launch(f"{WRITE} bar.sync 0; {READ} {STORE}") == (None, [1] * 64)
    assert launch("prmt.b32 %x, 0x03820100, 0x07060504, 0x1A74;" + STORE)[1][0] == 0x01FF0704
    shuffle = "shfl.sync.idx.b32 %x|%first, %t, 3, 31, -1;"
    assert launch(shuffle + STORE) == (None, [3] * 32 + [35] * 32)


@pytest.mark.parametrize(
    "body, message",
    [
        ("ld.global.u32 %x, [%in+256];", "out of bounds"),
        ("ld.shared.u32 %x, [%own+4];", "out of bounds"),
        ("ld.local.u32 %x, [stack+16];", "out of bounds"),
        ("ld.global.u32 %x, [%in+2];", "misaligned"),
        ("ld.global.v2.u32 {%x, %t}, [%in+4];", "misaligned"),
        ("st.global.u32 [%in], %t;", "write to an input"),
        ("st.global.u32 [%out], %t;", "race"),
        (WRITE + READ, "race"),
        (READ + WRITE, "race"),
        (f"{WRITE} bar.warp.sync -1; {READ}", "race .* thread 32 "),
        (f"{WRITE} shfl.sync.idx.b32 %x, %t, 0, 31, -1; {READ}", "race"),
        ("@%first bar.sync 0;", "never reach"),
        ("@%first bar.sync 0; @!%first bar.sync 0;", "never reach"),
        ("bar.warp.sync 1;", "not in its own mask"),
        ("@%first shfl.sync.idx.b32 %x, %t, 1, 31, 1;", "outside the mask"),
        ("ret; popc.b32 %x, %t;", "unknown instruction `popc"),
        ("add.rz.f32 %x, %x, %x;", "unknown instruction `add.rz"),
        ("mov.u32 %x, %laneid;", "unknown name"),
    ],
)
def test_wrong_programs_are_reported(body, message):
    assert re.search(message, launch(body)[0])


def test_blocks_may_not_share_an_output():
    assert "race with another block" in launch(STORE, blocks=2)[0]


@pytest.mark.parametrize("writer", [None, 0, 1])
def test_blocks_may_share_what_none_of_them_writes(writer):
    body = "mad.wide.u32 %out, %t, 4, %out; ld.global.u32 %x, [%out]; mov.u32 %own, %ctaid.x;"
    if writer is not None:
        body += f"setp.eq.u32 %first, %own, {writer}; @%first st.global.u32 [%out], %x;"
    fault = launch(body, blocks=2)[0]
    assert fault is None if writer is None else "race with another block" in fault


def test_an_output_that_is_not_written_shows():
    assert launch("") == (None, [-1] * 64)


def counted(body, blocks=1):
    def call():
        assert launch(body, blocks)[0] is None

    return device.executor.count(call)


def load(stride, first=0, kind="u32"):
    """Each thread reads `stride` bytes after the last, as far as the 256 bytes go."""
    place = f"mad.lo.u32 %x, %t, {stride}, {first}; and.b32 %x, %x, 255;"
    target = "{%x, %own}" if "v2" in kind else "%x"
    return f"{place} mad.wide.u32 %out, %x, 1, %in; ld.global.{kind} {target}, [%out];"


# Of two warps: requests, sectors, ideal sectors, bytes.
@pytest.mark.parametrize(
    "body, expected",
    [
        (load(4), (2, 8, 8, 256)),
        (load(4, first=4), (2, 10, 8, 256)),  # each begins within a sector
        (load(8), (2, 16, 8, 128)),  # every other word, and both warps the same
        (load(32), (2, 16, 2, 32)),
        (load(0), (2, 2, 2, 4)),
        (load(8, kind="v2.u32"), (2, 16, 16, 256)),
        (load(4) + load(4), (4, 16, 16, 256)),  # an address counts once
        ("@%first ld.global.u32 %x, [%in];", (1, 1, 1, 4)),
        (STORE + "ld.global.u32 %x, [%out];", (4, 16, 16, 512)),  # but once each way
        (f"{WRITE} bar.sync 0; {READ}", (0, 0, 0, 0)),
    ],
)
def test_traffic_is_counted(body, expected):
    counts = counted(body)[0]
    assert (
        tuple(map(counts.get, ("requests", "sectors", "ideal_sectors", "bytes_moved"))) == expected
    )


def test_blocks_share_their_bytes_and_launches_do_not():
    counts = counted(load(4), blocks=3)[0]
    assert (counts["sectors"], counts["bytes_moved"]) == (24, 256)
    counts = device.executor.count(lambda: [launch(load(4)) for _ in range(2)])[0]
    assert counts["bytes_moved"] == 512


def test_launches_are_listed_with_their_threads():
    ch.expm(A := samples.gaussian(65, 2, 2))  # the first use of a kernel tries it
    counts = counting.count(lambda: (ch.expm(A), ch.expm(A[:1])))
    assert counts.kernel_launches == [("chexp_expm_complex128_2", x) for x in (128, 64)]
    assert (counts.launches, counts.bytes_moved) == (2, 2 * 66 * 4 * 16)


def test_instructions_are_counted_by_kind():
    body = "fma.rn.f32 %x, %x, %x, %x;" * 3 + "add.u32 %x, %x, 1;" * 2 + WRITE
    more, least = counted("mov.u32 %x, 0;" + body)[0], counted("mov.u32 %x, 0;")[0]
    kinds = "arithmetic", "integer_or_control", "memory"
    assert [more[kind] - least[kind] for kind in kinds] == [3 * 64, 2 * 64, 64]


def test_the_work_of_torch_is_counted():
    x = torch.ones(100)
    counts = counting.count(lambda: (x.view(10, 10).T + x[:10]).sum().item())
    assert counts.torch_launches == ["add", "sum"]
    assert (counts.bytes_moved, counts.waits) == (4 * (100 + 10 + 100 + 100 + 1), 1)
    assert counting.count(lambda: x.tolist()).waits == 1


BARRIER = re.compile(r"bar\.warp\.sync[^;]*;")


@pytest.mark.parametrize("n", [3, 5], ids=["stage", "team"])
@pytest.mark.parametrize("which", ["before", "after"])
def test_a_dropped_barrier_is_noticed(n, which, new_user):
    """The source has a barrier before and one after each write that threads share."""
    A, position = samples.algebra(32, n=n), ["before", "after"].index(which)

    def without_barriers(ptx):
        count = iter(range(10**6))
        return BARRIER.sub(lambda found: "" if next(count) % 2 == position else found[0], ptx)

    with altering(without_barriers, "expm_derivative"), pytest.warns(UserWarning, match="race"):
        assert error(ch.expm_frechet(A, A)[1], A @ references.exp(A)) < 1e-14
