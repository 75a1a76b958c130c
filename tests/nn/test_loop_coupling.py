"""nn.LoopCoupling, against plain torch and a Jacobian over the whole field."""

import io

import plain_paths
import pytest
import samples
import torch
from catalogue import close

import torch_chexp as ch

STAPLES = [[(1, s), (0, 1), (1, -s)] for s in (1, -1)]
TALL, WIDE = [(1, 2), (0, 1), (1, -2)], [(1, 1), (0, 2), (1, -1), (0, -1)]
TWISTED = [(1, 1), (0, 1), (2, -1), (1, -1), (2, 1)]
LONG = [[(1, k), (0, 1), (1, -k)] for k in (3, 9, -11)]


class Network(torch.nn.Module):
    def __init__(self, count):
        super().__init__()
        self.scales = torch.nn.Parameter(torch.rand(count, dtype=torch.float64) * 0.9 / count)

    def forward(self, U):
        feature = U.real.sum((-3, -2, -1)).roll(1, -1) + U.imag.sum((-3, -2, -1))
        return feature.tanh()[..., None] * self.scales


def plain(layer, U):
    d = U.shape[-3]
    sums = sum(torch.meshgrid(*map(torch.arange, U.shape[-3 - d : -3]), indexing="ij"))
    active = (sums % layer.period == layer.parity)[..., None] & (torch.arange(d) == layer.direction)
    active, weight = active[..., None, None], layer.weight
    weight = weight(U * ~active) if isinstance(weight, Network) else weight
    C = (plain_paths.path_products(U, layer.paths) * weight[..., None, None]).sum(-3, keepdim=True)
    return torch.linalg.matrix_exp(samples.traceless_antihermitian(active * C @ U.mH)) @ U


@pytest.mark.parametrize("by_site", [False, True])
@pytest.mark.parametrize(
    "extents, paths, parity, period",
    [
        ((4, 4), [*STAPLES, TALL, WIDE], 3, 4),
        ((2, 2, 2), [TWISTED, STAPLES[1]], 1, 2),
        ((2, 6), LONG, 0, 2),
    ],
)
def test_against_the_jacobian_of_the_whole_field(extents, paths, parity, period, by_site, path):
    weight = Network(len(paths))
    layer = ch.nn.LoopCoupling(
        paths, 0, parity, weight if by_site else weight.scales, period=period
    )
    U, T = samples.group(*extents, len(extents), n=2).requires_grad_(), ch.su.generators(2)
    expected, (result, log_det) = plain(layer, U), layer(U)
    close(result, expected, 1e-10)

    def in_coordinates(x):
        moved = plain(layer, U + torch.einsum("...a,aij->...ij", x + 0j, T) @ U)
        return -2 * torch.einsum("aij,...ji->...a", T, moved @ expected.mH).real

    origin = torch.zeros(*U.shape[:-2], 3, dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(in_coordinates, origin, vectorize=True)
    close(log_det, jacobian.reshape(origin.numel(), -1).logdet(), 1e-9)

    inputs, G = (U, *layer.parameters()), torch.randn_like(U)
    found = (torch.autograd.grad(y, inputs, G, retain_graph=True) for y in (result, expected))
    for pair in zip(*found):
        close(*pair, 1e-9)
    links, backward = layer.inverse(result)
    close(links, U), close(backward, -log_det)
    grad_U, grad_weight = torch.autograd.grad((links, backward + log_det), inputs, (G, log_det))
    close(grad_U, G)
    assert grad_weight.abs().max() < 1e-11


def test_staples_with_one_weight_are_a_stout_coupling():
    U = samples.group(3, 2, 4, 4, n=3)
    for pair in zip(
        ch.nn.LoopCoupling(STAPLES, 0, 1, 0.2, link_dim=1)(U),
        ch.lattice.stout_coupling(U, 0.2, 0, 1, 1),
    ):
        close(*pair)


@pytest.mark.parametrize("link_dim", [-3, -5])
def test_a_module_gives_weights_in_the_layout_of_traces(link_dim):
    class Traces(torch.nn.Module):
        def __init__(self, link_dim):
            super().__init__()
            self.link_dim = link_dim

        def forward(self, U):
            loops = [plain_paths.rectangle(0, 1, 1, 2), [(1, 2)]]
            return 0.4 * ch.lattice.loop_traces(U, loops, self.link_dim).real

    U = samples.group(2, 2, 2, 2, n=3)
    expected = ch.nn.LoopCoupling(STAPLES, weight=Traces(-3))(U)
    layer = ch.nn.LoopCoupling(STAPLES, weight=Traces(link_dim), link_dim=link_dim)
    result, log_det = layer(U.movedim(-3, link_dim))
    close(result.movedim(link_dim, -3), expected[0]), close(log_det, expected[1])
    assert log_det.abs().min() > 0.01


@pytest.mark.parametrize(
    "options, message",
    [
        ({"paths": [STAPLES[0], TALL]}, r"path 1 uses the active link \(0, 2, 0, 0\)"),
        ({"paths": [WIDE]}, r"path 0 uses the active link \(1, 1, 0, 0\)"),
        ({"paths": [[(0, 1)]], "period": 4}, "path 0 uses the active link"),
        ({"paths": [[*STAPLES[0], (0, -1), (0, 1)]]}, "path 0 uses the active link"),
        ({"paths": [[(1, 1), (0, 1)]]}, r"path 0 ends \(1, 1, 0, 0\)"),
        ({"paths": [[]]}, "path 0 ends"),
        ({"direction": 4}, "direction is 4"),
        ({"parity": 2}, "parity is 2"),
        ({"period": 3}, "period is 3"),
        ({"weight": [0.1] * 3}, "weight is"),
    ],
)
def test_what_is_refused_when_it_is_built(options, message):
    with pytest.raises(ch.DomainError, match=f"nn.LoopCoupling: {message}"):
        ch.nn.LoopCoupling(**{"paths": STAPLES} | options)


@pytest.mark.parametrize(
    "layer, message",
    [
        (ch.nn.LoopCoupling(STAPLES, period=4), "the period 4 does not divide"),
        (ch.nn.LoopCoupling([TWISTED]), "path 0 has the direction 2"),
        (ch.nn.LoopCoupling(STAPLES, weight=Network(3)), "weight has shape"),
        (ch.nn.LoopCoupling(STAPLES, weight=3).inverse, "the iteration .*absolute weights"),
    ],
)
def test_what_is_refused_when_it_is_called(layer, message):
    with pytest.raises(ch.DomainError, match=f"nn.LoopCoupling: {message}"):
        layer(samples.group(4, 6, 2, n=2))


@pytest.mark.slow
@pytest.mark.parametrize("weight", [[0.1, -0.2, 0.3], Network(3)])
def test_stored_traced_and_compiled(weight):
    layer = ch.nn.LoopCoupling([*STAPLES, TALL], 0, 2, weight, period=4)
    U, file = samples.group(3, 4, 4, 2, n=3), io.BytesIO()
    torch.save(layer, file), file.seek(0)
    for other in (
        torch.load(file, weights_only=False),
        torch.fx.symbolic_trace(layer),
        torch.compile(layer, fullgraph=True, dynamic=True),
        torch.export.export(layer, (U,), strict=False).module(),
    ):
        results = [each(U) for each in (other, layer)]
        close(results[0][0], results[1][0])
        close(
            *(
                torch.autograd.grad(y[1].sum(), list(x.parameters()))[0]
                for x, y in zip((other, layer), results)
            )
        )
