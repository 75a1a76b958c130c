"""NumPy's arrays and scalars are taken wherever lists and numbers are."""

import numpy as np
import pytest
import samples
import torch
from catalogue import close

import torch_chexp as ch
from torch_chexp import lattice

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.filterwarnings("ignore:.*torch.jit.* is deprecated"),
    pytest.mark.filterwarnings("ignore:.*(get_attr|does not reference)"),  # export in torch 2.6
]

STAPLES = [[(1, s), (0, 1), (1, -s)] for s in (1, -1)]
SQUARE = [[(0, 1), (1, 1), (0, -1), (1, -1)]]
PAIR, MATRIX = [0.125, 0.0625], [[0, 0.125], [0.0625, 0]]
WEIGHT = [[[1, 2], [0, 3]]]


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


def scalars(array):
    return [scalars(x) for x in array] if array.ndim else array


# The numbers below are exact in half precision.
FORMS = {
    "array": np.array,
    "read-only": read_only,
    "byte-swapped": lambda x: np.array(x, np.array(x).dtype.newbyteorder()),
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "narrow": lambda x: np.array(x, {"f": "f2", "i": "i1", "c": "c8"}[np.array(x).dtype.kind]),
    "wide": lambda x: np.array(x, {"f": "g", "i": "i8", "c": "G"}[np.array(x).dtype.kind]),
    "objects": lambda x: np.array(x, object),
    "rows": lambda x: list(np.flip(np.flip(x).copy())) if np.ndim(x) else np.array(x)[()],
    "scalars": lambda x: scalars(np.array(x)[()]),
}


def four_dimensional(U):
    return U.reshape(2, 2, 1, 2, 2, 4, 2, 2)


def basis(U):
    return ch.CayleyHamilton(U.real)


# Of a field (2, 4, 4, 2, 2, 2), and of the function that gives each argument its form.
CALLS = {
    "beta": lambda U, f: lattice.wilson_action(U, f([5, 6]), f(-3)),
    "one beta": lambda U, f: lattice.wilson_action(U, f(5.5)),
    "c1": lambda U, f: lattice.gauge_action(U, f(6), f(PAIR)),
    "rho": lambda U, f: lattice.stout_smear(U, f(MATRIX)),
    "alphas": lambda U, f: lattice.hex_smear(four_dimensional(U), f([0.75, 0.5, 0.25])),
    "batch": lambda U, f: ch.su.random_group(f([2, 3]), n=f(2)),
    "sizes": lambda U, f: ch.su.random_algebra(f(2), f(3), n=f(2)),
    "step_size": lambda U, f: lattice.wilson_flow(U, f(PAIR), 1),
    "one step_size": lambda U, f: lattice.wilson_flow(U, f(0.125), 1),
    "time": lambda U, f: lattice.gradient_flow(U, f(PAIR), c1=f([0, -0.125]), tolerance=1),
    "heatbath": lambda U, f: lattice.heatbath(U, f([2, 3]), link_dim=f(3)),
    "length": lambda U, f: lattice.hmc_step(U, lattice.plaquette, length=f(PAIR), steps=1)[0],
    "coupling": lambda U, f: lattice.stout_coupling(U, f([PAIR * 2] * 4), f(1), f(1))[1],
    "inverse": lambda U, f: lattice.stout_coupling_inverse(U, f(PAIR), 0, 0, by_direction=True)[1],
    "loops": lambda U, f: lattice.loop_traces(U, f(SQUARE)),
    "transport": lambda U, f: lattice.transport(U, U, f(STAPLES), f(WEIGHT)),
    "vectors": lambda U, f: lattice.transport_vectors(U, U[..., 0], f(STAPLES), f(WEIGHT)),
    "bilinear": lambda U, f: lattice.bilinear(U, U, f([[[1j, 2], [0.5, 3]]]), f(-3)),
    "series": lambda U, f: ch.power_series(U.real, f(MATRIX), center=f(0.5), lowest_power=f(1)),
    "complex series": lambda U, f: ch.power_series(U.real, f([1, 0.5j])),
    "reduce": lambda U, f: basis(U).reduce(f([1, 2, 3])),
    "multiply": lambda U, f: basis(U).multiply(f([1, 2j]), f(PAIR)),
    "matrix": lambda U, f: basis(U).matrix(f([1, 2j])),
    "StoutSmear": lambda U, f: ch.nn.StoutSmear(f(MATRIX), f(2), link_dim=f(-3))(U),
    "StoutCoupling": lambda U, f: ch.nn.StoutCoupling(f([1, 0]), f(0), f(1), by_direction=True)(U)[
        0
    ],
    "LoopCoupling": lambda U, f: ch.nn.LoopCoupling(f(STAPLES), 0, f(1), f(PAIR), period=f(4))(U)[
        1
    ],
    "GaugeConv": lambda U, f: ch.nn.GaugeConv(f(2), f(1), f(STAPLES))(U, U),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_form_gives_what_a_list_gives(call):
    U = samples.group(2, 4, 4, 2, n=2)

    def result(form):
        torch.manual_seed(0)
        return call(U, form)

    expected = result(lambda x: x)
    for name, form in FORMS.items():
        found = result(form)
        assert found.dtype == expected.dtype and torch.equal(found, expected), name


@pytest.mark.parametrize("kind", [np.int64, np.int8, np.uint8])
def test_counts_of_numpy(kind):
    U = samples.group(4, 4, 2, n=2)
    for call in (
        lambda k: lattice.stout_smear(U, 0.1, k),
        lambda k: lattice.wilson_flow(U, 0.1, k),
        lambda k: lattice.wilson_loop(U, k, k),
        lambda k: ch.CayleyHamilton(U).power(k),
    ):
        assert torch.equal(call(kind(2)), call(2))


def test_a_list_of_an_array_and_a_tensor_keeps_the_gradient():
    U, row = samples.group(4, 4, 2, n=2), torch.tensor(MATRIX[1]).double().requires_grad_()
    found = [lattice.stout_smear(U, [form(MATRIX[0]), row]) for form in (list, np.array)]
    close(*(torch.autograd.grad(V, row, U)[0] for V in found))


def test_an_array_is_copied():
    U, beta = samples.group(2, 4, 4, 2, n=2).requires_grad_(), np.array([5.0, 6.0])
    actions = [lattice.gauge_action(U, x, -0.1) for x in (beta, beta.tolist())]
    layer = ch.nn.LoopCoupling(STAPLES, weight=beta)
    beta *= 2
    close(*(torch.autograd.grad(S.sum(), U, create_graph=True)[0] for S in actions))
    assert layer.weight.tolist() == [5, 6]


@pytest.mark.parametrize("bad", [np.array(["1", "2"]), np.array([None, 1]), np.array([1j, 1])])
def test_other_arrays_are_refused(bad):
    with pytest.raises((TypeError, ch.DomainError), match=r"lattice\.wilson_action: "):
        lattice.wilson_action(samples.group(2, 4, 4, 2, n=2), bad)


class Layer(torch.nn.Module):
    rho, beta, terms = np.array(MATRIX), np.float32(5.5), [np.array(PAIR), np.array([1, 2])]

    def forward(self, U):
        V = ch.power_series(lattice.stout_smear(U, self.rho), self.terms, center=self.beta)
        return lattice.wilson_action(V, self.beta)


@pytest.mark.parametrize(
    "record",
    [
        lambda layer, _: torch.fx.symbolic_trace(layer),
        torch.jit.trace,
        lambda layer, _: torch.vmap(layer, out_dims=1),
        pytest.param(
            lambda layer, _: torch.compile(layer, fullgraph=True, backend="aot_eager"),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda layer, U: torch.export.export(layer, (U,), strict=False).module(),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["fx", "jit", "vmap", "compile", "export"],
)
def test_in_a_graph(record):
    U = samples.group(3, 4, 4, 2, n=2)
    close(record(Layer(), U)(U), Layer()(U))
