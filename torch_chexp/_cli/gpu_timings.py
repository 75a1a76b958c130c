"""The timings of `torch-chexp report`: the main calls, beside torch and the card's bandwidth."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_chexp as ch

from .._runtime import native
from .._runtime.gpu.variants import dtype_name

Function = Callable[[Tensor], Any]
_ROUNDS, _SECONDS_A_ROUND = 5, 0.01


class Call(NamedTuple):
    name: str
    ours: Function
    # The least traffic to memory, in sizes of the input.
    traffic: int
    # None stands for the portable path, which is written in plain torch.
    plain: Function | None = None
    # Torch gets only so many entries, where a whole field would take it gigabytes or minutes.
    plain_entries: int | None = None


def _with_gradient(function: Function) -> Function:
    def call(x: Tensor) -> Tensor:
        y = function(x := x.detach().requires_grad_())
        return torch.autograd.grad(y, x, y.detach())[0]

    return call


def _action(U: Tensor) -> Tensor:
    return ch.lattice.wilson_action(U, 6.0)


def _stout(U: Tensor) -> Tensor:
    return ch.lattice.stout_smear(U, 0.1)


def _hopping(U: Tensor) -> Tensor:
    return ch.fermions.hopping(U, U[..., 0])


_ON_ALGEBRA = [
    Call(f.__name__ + suffix, wrapped(f), traffic, wrapped(torch.linalg.matrix_exp), 1 << 21)
    for f in (ch.expm, ch.expm_su)
    for suffix, wrapped, traffic in (("", lambda f: f, 2), (" with gradient", _with_gradient, 5))
]
_ON_FIELDS = [
    Call("matmul", lambda U: ch.linalg.matmul(U, U), 2, lambda U: U @ U),
    Call("logm_su", lambda U: ch.logm_su(U, check=False), 2, plain_entries=1 << 15),
    Call("staples", ch.lattice.staples, 2),
    Call("wilson_action with gradient", _with_gradient(_action), 2),
    Call("stout_smear", _stout, 2),
    Call("stout_smear with gradient", _with_gradient(_stout), 5),
    Call("wilson_flow step", lambda U: ch.lattice.wilson_flow(U, 0.05, 1), 6),
    Call("heatbath", lambda U: ch.lattice.heatbath(U, 6.0, check=False), 2),
    Call("hopping", _hopping, 2),
]


def _once(call: Callable[[], Any], repeats: int, device: torch.device) -> float:
    torch.cuda.synchronize(device)
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    torch.cuda.synchronize(device)
    return (time.perf_counter() - start) / repeats


def seconds(call: Callable[[], Any], device: torch.device) -> float:
    """The median of a few rounds of calls that follow each other without waiting."""
    if (first := _once(call, 1, device)) > 10:
        return first  # the time matters more than its last digit
    once = _once(call, 1, device)
    repeats, rounds = math.ceil(_SECONDS_A_ROUND / once), _ROUNDS if once < 0.1 else 0
    return statistics.median([_once(call, repeats, device) for _ in range(rounds)] or [once])


def bandwidth(device: torch.device, size: int) -> float:
    """In bytes read and written each second, by a copy of `size` bytes."""
    source = torch.zeros(size // 4, dtype=torch.float32, device=device)
    target = torch.empty_like(source)
    return 2 * size / seconds(lambda: target.copy_(source), device)


def _plain_seconds(call: Call, x: Tensor) -> tuple[float, int]:
    """And on how many links."""
    if call.plain_entries:
        x = x.flatten(0, -3)[: max(call.plain_entries // x.shape[-1] ** 2, 1)]
    with native.forced("portable"):
        return seconds(lambda: (call.plain or call.ours)(x), x.device), x.shape[:-2].numel()


def _row(call: Call, x: Tensor, bytes_a_second: float) -> dict[str, Any]:
    links, device = x.shape[:-2].numel(), x.device
    call.ours(x)  # loads the kernels
    ours = seconds(lambda: call.ours(x), device)
    row: dict[str, Any] = {"seconds": ours}
    row["share_of_bandwidth"] = call.traffic * x.nbytes / ours / bytes_a_second
    try:
        plain, plain_links = _plain_seconds(call, x)
    except RuntimeError as error:  # such as a lack of memory
        return row | {"torch_error": str(error)[:1000]}
    gain = plain / plain_links / (ours / links)
    return row | {"torch_seconds": plain, "torch_links": plain_links, "times_torch": gain}


def rows(
    n: int, dtype: torch.dtype, extent: int, device: torch.device, bytes_a_second: float
) -> Iterator[dict[str, Any]]:
    """For a field of extent^4 sites at N = 3, and at other sizes about as many bytes."""
    extent = min(extent, max(2, round(extent * (3 / n) ** 0.5 / 2) * 2))
    generator = torch.Generator(device).manual_seed(0)
    A = torch.randn(*[extent] * 4, 4, n, n, dtype=dtype, device=device, generator=generator)
    A = ch.su.project_algebra(A) / n
    U = ch.expm_su(A)
    for calls, x in (_ON_ALGEBRA, A), (_ON_FIELDS if n <= 4 else [], U):
        for call in calls:
            row = {
                "call": call.name,
                "dtype": dtype_name(dtype),
                "n": n,
                "links": x.shape[:-2].numel(),
            }
            try:
                row |= _row(call, x, bytes_a_second)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                row["error"] = str(error)[:1000]
            yield row


def seconds_of_a_small_call(device: torch.device) -> float:
    """Which are the host's."""
    A = torch.zeros(8, 3, 3, dtype=torch.complex64, device=device)
    ch.expm_su(A)
    return seconds(lambda: ch.expm_su(A), device)
