"""Prints the build, and compares each back end with the portable path."""

import argparse
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import torch_chexp as ch

from .._runtime import native
from .._runtime.gpu import cache, kernels

_TOLERANCE = 2000  # in units of epsilon

Case = tuple[str, Callable[[Tensor], Tensor], Tensor]


def _cases(n: int) -> Iterator[Case]:
    # 70 matrices end in a partial tile on the CPU and a partial block on the GPU.
    M = torch.randn(70, n, n, dtype=torch.complex128) * torch.logspace(-2, 0.5, 70)[:, None, None]
    near = 0.5 * M / torch.linalg.matrix_norm(M, keepdim=True) + torch.eye(n)
    terms = torch.linspace(1, 0, 12)
    yield "expm", ch.expm, M
    yield "expm, real", ch.expm, M.real
    yield "expm_su", ch.expm_su, M
    yield "logm_su", ch.logm_su, ch.expm_su(4 * near)
    yield "project_group", ch.su.project_group, near
    yield "inv_sqrtm", ch.inv_sqrtm, near @ near.mH
    yield "power_series", lambda A: ch.power_series(A, terms, lowest_power=-1), near
    yield "CayleyHamilton", lambda A: ch.CayleyHamilton(A).differential(terms), near / 2
    yield "log_one_link", ch.log_one_link, near
    field = ch.expm_su(M).reshape(7, 5, 2, n, n)
    yield "stout_smear", lambda U: ch.lattice.stout_smear(U, 0.1), field
    yield "plaquette", ch.lattice.plaquette, field


def _evaluate(function: Callable[[Tensor], Tensor], x: Tensor, backend: str) -> list[Tensor]:
    """The value, and a gradient."""
    x = x.detach().to("cuda" if backend == "cuda" else "cpu").requires_grad_()
    with native.forced(native.cpu_target if backend == "cuda" else backend):
        value = function(x)
        weights = torch.randn(
            value.shape, dtype=value.dtype, generator=torch.Generator().manual_seed(0)
        )
        return [value.detach().cpu(), torch.autograd.grad(value, x, weights.to(x.device))[0].cpu()]


def run(_: argparse.Namespace) -> int:
    info = ch.build_info()
    print(
        f"torch: {torch.__version__}", *(f"{key}: {value}" for key, value in info.items()), sep="\n"
    )
    has_cuda = torch.cuda.is_available() and not torch.version.hip and kernels.wish() != "0"
    if has_cuda:
        print(f"cache: {cache.location()}")
    worst = dict.fromkeys(info["cpu_targets"] + ["cuda"] * has_cuda, 0.0)
    mismatches = 0
    torch.manual_seed(0)
    for n in (2, 3, 4, 5, 8):
        for name, function, wide in _cases(n):
            for x in (wide, wide.to(torch.complex64 if wide.is_complex() else torch.float32)):
                expected = _evaluate(function, x, "portable")
                for backend in worst:
                    if backend == "cuda" and n != 3:
                        continue  # each size has kernels of its own to compile
                    for result, wanted in zip(_evaluate(function, x, backend), expected):
                        units = (
                            float((result - wanted).norm() / wanted.norm())
                            / torch.finfo(x.dtype).eps
                        )
                        worst[backend] = max(worst[backend], units)
                        if not units <= _TOLERANCE:
                            mismatches += 1
                            print(
                                f"MISMATCH on {backend}: {name}, N = {n}, {x.dtype}: {units:.3g} "
                                "eps"
                            )
    for backend, units in worst.items():
        print(f"{backend}: at most {units:.0f} eps from the portable path")
    if not has_cuda:
        print(
            "cuda: not checked, as",
            "TORCH_CHEXP_CUDA is 0" if kernels.wish() == "0" else "torch sees no GPU",
        )
    # A kernel that was refused has only repeated the portable path.
    if refused := kernels.refused():
        print(f"cuda: {len(refused)} kernels cannot be used; see the warnings")
    return 1 if mismatches or refused else 0
