"""su.spectral_map of an f that offers only a first backward pass."""

import pytest
import samples
import torch
from catalogue import close
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

import torch_chexp as ch

pytestmark = [pytest.mark.large, pytest.mark.filterwarnings("ignore:None of the inputs")]


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    @once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].cos()


class AngleMap(torch.nn.Module):
    def __init__(self, sine=torch.sin):
        super().__init__()
        self.sine, self.s = sine, torch.nn.Parameter(torch.tensor(0.3, dtype=torch.float64))

    def forward(self, angles):
        return angles + self.s * self.sine(angles) * angles.cos().mean(-1, keepdim=True)

    def of_matrices(self, U):
        """The same map, without eigenvectors."""
        mean = U.diagonal(0, -2, -1).real.mean(-1)[..., None, None]
        return ch.expm(self.s * mean * (U - U.mH) / 2) @ U


def with_gaps(*gaps):
    angles = torch.tensor([[0.4, 0.4 + gap, -0.8 - gap] for gap in gaps], dtype=torch.float64)
    return torch.cat([samples.with_spectrum(torch.exp(1j * angles)), torch.eye(3)[None]])


def gradients(function, U, G, s):
    U, s.grad = U.detach().requires_grad_(), None
    function(U).backward(G)
    return samples.traceless_antihermitian(U.grad @ U.mH), s.grad


def compiled(backend):
    torch.compiler.reset()
    return torch.compile(AngleMap(), backend=backend)


MAPS = {
    "once_differentiable": lambda: AngleMap(Sine.apply),
    "checkpoint": lambda: AngleMap(lambda x: checkpoint(torch.sin, x, use_reentrant=True)),
    "aot_eager": lambda: compiled("aot_eager"),
    "inductor": lambda: compiled("inductor"),
}
MARKS = {"aot_eager": [pytest.mark.slow], "inductor": [pytest.mark.slow, pytest.mark.thorough]}


# A graph whose first backward pass was an ordinary one reuses the memory of what it has saved.
@pytest.mark.parametrize("ties_first", [False, True])
@pytest.mark.parametrize("kind", [pytest.param(x, marks=MARKS.get(x, ())) for x in MAPS])
def test_first_gradients_at_close_and_equal_eigenvalues(kind, ties_first):
    f, batches = MAPS[kind](), [samples.group(6, n=3), with_gaps(0, 1e-15, 1e-11, 1e-7, 1e-3)]
    for U in 2 * (batches[::-1] if ties_first else batches):
        G = torch.randn_like(U)
        found = gradients(lambda U: ch.su.spectral_map(U, f), U, G, f.s)
        for pair in zip(found, gradients(f.of_matrices, U, G, f.s)):
            close(*pair, 1e-10 if kind == "checkpoint" else 1e-12)


@pytest.mark.parametrize("checkpointed", [False, True])
def test_second_derivatives_of_an_ordinary_map_at_equal_eigenvalues(checkpointed):
    f, U, calls = AngleMap(), with_gaps(0, 1e-9).requires_grad_(), []
    f.register_forward_hook(lambda *_: calls.append(None))
    G, H = torch.randn_like(U), samples.algebra(3, n=3) @ U.detach()

    def mapped(U):
        return ch.su.spectral_map(U, f)

    results = []
    value = checkpoint(mapped, U, use_reentrant=False) if checkpointed else mapped(U)
    for y in value, f.of_matrices(U):
        (force,) = torch.autograd.grad(y, U, G, create_graph=True)
        results += torch.autograd.grad(force, f.s, H)
    close(*results)
    assert checkpointed or len(calls) == 1
