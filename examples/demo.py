"""expm and its gradient on a 16^4 x 4 SU(3) field, beside torch.linalg.matrix_exp."""

import argparse
import time
from collections.abc import Callable

import flint
import torch
from torch import Tensor

import torch_chexp as ch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--extent", type=int, default=16)
extent = parser.parse_args().extent

torch.manual_seed(0)
U = ch.su.random_group(*[extent] * 4, 4, n=3, dtype=torch.complex128)
Q = ch.su.project_algebra(0.15 * ch.lattice.staples(U) @ U.mH)  # the exponents of a stout step
G = torch.randn_like(Q)


def by_arb(A: Tensor) -> Tensor:
    with flint.ctx.workprec(200):
        rows = flint.acb_mat(A.tolist()).exp().tolist()
    return torch.tensor([[complex(z.mid()) for z in row] for row in rows], dtype=A.dtype)


def with_gradient(function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    A = Q.detach().requires_grad_()
    value = function(A)
    return value.detach(), torch.autograd.grad(value, A, G)[0]


def milliseconds(call: Callable[..., object], *args: object) -> float:
    start = time.perf_counter()
    call(*args)
    return 1e3 * (time.perf_counter() - start)


def worst_error(result: Tensor, exact: Tensor) -> float:
    difference = result.reshape(-1, 3, 3)[: len(exact)] - exact
    return (torch.linalg.matrix_norm(difference) / torch.linalg.matrix_norm(exact)).max().item()


# exp([[A^H, G], [0, A^H]]) holds both the value and the gradient.
A, direction = Q.reshape(-1, 3, 3)[:200].mH, G.reshape(-1, 3, 3)[:200]
blocks = torch.cat([torch.cat([A, direction], -1), torch.cat([0 * A, A], -1)], -2)
exact = torch.stack([by_arb(block) for block in blocks])

print(
    f"{Q.shape[:-2].numel()} links, complex128, {torch.get_num_threads()} threads, "
    f"{ch.build_info()['cpu_target']}"
)
print(f"{'':12}{'forward':>12}{'with gradient':>16}{'value error':>14}{'gradient error':>16}")
times = []
for name, function in [("torch", torch.linalg.matrix_exp), ("torch_chexp", ch.expm)]:
    value, gradient = with_gradient(function)
    forward = min(milliseconds(function, Q) for _ in range(3))
    both = min(milliseconds(with_gradient, function) for _ in range(2))
    errors = worst_error(value, exact[:, :3, :3].mH), worst_error(gradient, exact[:, :3, 3:])
    print(f"{name:12}{forward:9.1f} ms{both:13.1f} ms{errors[0]:14.1e}{errors[1]:16.1e}")
    times.append((forward, both))
print(f"{'speed-up':12}{times[0][0] / times[1][0]:11.0f}x{times[0][1] / times[1][1]:15.0f}x")
