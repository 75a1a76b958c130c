"""GaugeConv and GaugeBilinear."""

import io

import plain_paths
import pytest
import samples
import torch
from catalogue import PATHS, close, fields

import torch_chexp as ch


class Layer(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.convolution = ch.nn.GaugeConv(2, 3, PATHS, **options)
        self.product = ch.nn.GaugeBilinear(2, 3, 4, **options)

    def forward(self, U, W):
        return self.product(W, self.convolution(U, W))

    def plain(self, U, W):
        moved = plain_paths.transport(U, W, PATHS, self.convolution.weight)
        return plain_paths.bilinear(W, moved, self.product.weight)


def assert_is_plain(function, layer, U, W):
    result, expected = function(U, W), layer.plain(U, W)
    close(result, expected)
    for pair in zip(
        *(torch.autograd.grad(y, [*layer.parameters()], expected) for y in (result, expected))
    ):
        close(*pair, 100 * torch.finfo(pair[0].dtype).eps)


@pytest.mark.filterwarnings("ignore:Casting complex values to real")  # by the reference
@pytest.mark.parametrize("dtype", [None, *samples.REAL, *samples.COMPLEX])
def test_weights_of_any_dtype_serve_any_field(dtype):
    layer, U, W = Layer(dtype=dtype), fields(2), fields(2)
    assert layer.product.weight.dtype == (dtype or torch.complex64)
    assert_is_plain(layer, layer, U, W)
    assert layer(U.to(torch.complex64), W.to(torch.complex64)).dtype == torch.complex64


def test_the_stored_form():
    layer, file, U = Layer(link_dim=1, dtype=torch.complex128), io.BytesIO(), fields(2)
    shapes = {key: tuple(value.shape) for key, value in layer.state_dict().items()}
    assert shapes == {"convolution.weight": (3, 3, 2), "product.weight": (4, 2, 3)}
    torch.save(layer, file)
    file.seek(0)
    first = U.movedim(-3, 1)
    close(torch.load(file, weights_only=False)(first, first).movedim(1, -3), layer.plain(U, U))
    assert Layer(device="meta").convolution.weight.is_meta


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_first_weights_keep_the_size_of_the_channels(dtype):
    U, W = samples.group(4, 4, 2, n=3), samples.group(4, 4, 16, n=3)
    convolution = ch.nn.GaugeConv(16, 24, PATHS, dtype=dtype)
    for result in convolution(U, W), ch.nn.GaugeBilinear(2, 16, 24, dtype=dtype)(U, W):
        assert 0.9 < result.abs().square().mean() * 3 < 1.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Torchinductor does not support", "ignore:.*jit.* deprecated")
def test_compiled_exported_and_traced():
    layer, given = Layer(dtype=torch.complex128), (fields(3), fields(3))
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(layer, given, dynamic_shapes=(batch, batch), strict=False)
    close(program.module()(U := fields(5), U), layer.plain(U, U))
    torch.compiler.reset()
    for function in (
        torch.compile(layer, fullgraph=True, dynamic=True),
        torch.fx.symbolic_trace(layer),
        torch.jit.trace(layer, given),
    ):
        assert_is_plain(function, layer, fields(5), fields(5))


def test_an_ensemble_of_weights_under_vmap():
    layers, U = [Layer(dtype=torch.complex128) for _ in range(5)], fields(2)
    weights, _ = torch.func.stack_module_state(layers)

    def loss(weights):
        return torch.func.functional_call(layers[0], weights, (U, U)).abs().square().sum()

    gradients = torch.vmap(torch.func.grad(loss))(weights)
    for k, layer in enumerate(layers):
        layer.plain(U, U).abs().square().sum().backward()
        for name, parameter in layer.named_parameters():
            close(gradients[name][k], parameter.grad)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ch.nn.GaugeConv(0, 1, PATHS),
        lambda: ch.nn.GaugeConv(1, 1, [(0, 1)]),
        lambda: ch.nn.GaugeConv(1, 1, [[(4, 1)]]),
        lambda: ch.nn.GaugeBilinear(1, 1.5, 1),
        lambda: ch.nn.GaugeBilinear(10**4, 10**4, 10**4),
        lambda: ch.nn.GaugeBilinear(1, 1, 1, dtype=torch.int64),
    ],
)
def test_bad_arguments(make):
    with pytest.raises((TypeError, ch.DomainError), match=r"nn\.Gauge"):
        make()
