"""`out=`, against the call without it, torch.exp, and the addresses that views cover."""

import itertools
import random
import warnings
from unittest import mock

import pytest
import samples
import torch
from recording import allocations
from torch.autograd import forward_ad

import torch_chexp as ch
from torch_chexp._runtime import checks, native
from torch_chexp._runtime.operators.overlap import Region, repeats_entries

large = pytest.mark.large
FUNCTIONS = {"expm": (ch.expm, 1), "expm_su": (ch.expm_su, 1), "su.update": (ch.su.update, 2)}
every_function = pytest.mark.parametrize("name", FUNCTIONS)


def case(name, *batch, n=3, dtype=torch.complex128):
    f, count = FUNCTIONS[name]
    inputs = [samples.gaussian(*batch, n, n) / 2 for _ in range(count)]
    return f, [(x if dtype.is_complex else x.real).to(dtype).contiguous() for x in inputs]


def same(a, b):
    return torch.equal(*(checks.aligned(x).to(torch.complex128) for x in (a, b)))


def misaligned(like):
    memory = bytearray(like.nbytes + 16)
    start = torch.frombuffer(memory, dtype=torch.uint8).data_ptr()
    flat = torch.frombuffer(memory, dtype=like.dtype, count=like.numel(), offset=(8 - start) % 16)
    return flat.view(like.shape)


@every_function
@pytest.mark.parametrize("n, count", [(2, 37), (3, 37), (5, 3), pytest.param(33, 2, marks=large)])
def test_in_place(name, n, count, backend):
    """The counts end within a tile, a pair of tiles and a second warp."""
    f, inputs = case(name, count, n=n)
    expected = f(*inputs)
    for k in range(len(inputs)):
        copies = [x.clone() for x in inputs]
        assert f(*copies, out=copies[k]) is copies[k] and torch.equal(copies[k], expected)


@every_function
def test_interleaved_views(name, path):
    f, inputs = case(name, 2, 3)
    field = torch.stack([*inputs, inputs[0]], -3)
    *views, out = field.unbind(-3)
    f(*views, out=out)
    assert torch.equal(field, torch.stack([*inputs, f(*inputs)], -3))


@large
@every_function
def test_any_layout(name, path):
    f, inputs = case(name, 4, 5)
    expected = f(*inputs)
    layouts = [
        lambda x: x.mT,
        lambda x: x.conj(),
        lambda x: x._neg_view(),
        lambda x: x.transpose(0, 1).contiguous().transpose(0, 1),
        lambda x: x.new_empty(4, 10, 4, 6)[:, ::2, 1:, ::2],
    ]
    if expected.is_cpu:
        layouts += [misaligned, lambda x: misaligned(x).mH, lambda x: misaligned(x)._neg_view()]
    for layout in layouts:
        out = layout(torch.empty_like(expected))
        strides = out.stride()
        assert f(*inputs, out=out) is out and same(out, expected) and out.stride() == strides
        again = f(out, *inputs[1:])
        assert same(f(out, *inputs[1:], out=out), again)


@large
@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_dtypes_are_cast_as_in_torch(path):
    dtypes = [torch.float16, torch.bfloat16, *samples.REAL, torch.complex32, *samples.COMPLEX]
    for given, wanted in itertools.product(dtypes, [*dtypes, torch.int64, torch.bool]):
        _, (A,) = case("expm", 2, dtype=given)
        out = torch.empty(A.shape, dtype=wanted)
        if torch.can_cast(given, wanted):
            assert same(ch.expm(A, out=out), ch.expm(A).to(wanted)) and out.dtype == wanted
        else:
            with pytest.raises(RuntimeError, match=r"expm: .* can't be cast"):
                ch.expm(A, out=out)


@large
def test_broadcasting_promotion_and_odd_shapes(path):
    U, X = samples.group(4, 1, n=3).cfloat(), samples.algebra(4, 2, n=3)
    expected = ch.su.update(U, X)
    assert torch.equal(ch.su.update(U, X, out=X), expected)
    for shape in (0, 3, 3), (2, 0, 0), (4, 1, 1), (2, 2), (*[1, 2] * 5, 2, 2):
        A = torch.randn(shape)
        expected = ch.expm(A)
        assert torch.equal(ch.expm(A, out=A.new_empty(0)), expected)
        assert torch.equal(ch.expm(A, out=A), expected)
    A = torch.empty(2, 3, 3, device="meta")
    assert ch.expm(A, out=A.new_empty(0)).shape == A.shape


@large
@every_function
def test_the_kernel_writes_straight_into_out(name):
    f, inputs = case(name, 8)
    for out in torch.empty_like(inputs[0]), inputs[0].new_empty(8, 2, 3, 3)[:, 1], inputs[-1]:
        with mock.patch.object(native, "run", wraps=native.run) as run:
            f(*inputs, out=out)
        assert run.call_count == 1 and run.call_args.args[2][0] is out
    assert not len(allocations(lambda: f(*inputs, out=out)))


def outcome(f, prepare, mode):
    """What a user sees of the call, but for the values."""
    with warnings.catch_warnings(record=True) as caught, forward_ad.dual_level():
        A, out = prepare(samples.gaussian(2, 3, 3), samples.gaussian(2, 3, 3))
        version = lambda: torch.is_tensor(out) and not out.is_inference() and out._version  # noqa: E731
        before = version()
        caught.clear()
        warnings.simplefilter("always")
        try:
            with mode():
                assert f(A, out=out) is out
        except (RuntimeError, TypeError) as error:
            return type(error)
    return out.shape, out.requires_grad, version() > before, [x.category for x in caught]


@large
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_rules_are_those_of_torch(mode):
    frozen = torch.inference_mode()(torch.clone)
    cases = [
        lambda A, out: (A, out),
        lambda A, out: (A, A),
        lambda A, out: (A, out.mT),
        lambda A, out: (A.requires_grad_(), out),
        lambda A, out: (A, out.requires_grad_()),
        lambda A, out: (forward_ad.make_dual(A, A.clone()), out),
        lambda A, out: (A, forward_ad.make_dual(out, A)),
        lambda A, out: (frozen(A), out),
        lambda A, out: (A, frozen(out)),
        lambda A, out: (A, out.new_empty(0)),
        lambda A, out: (A, out.new_empty(0).requires_grad_()),
        lambda A, out: (A, out.new_empty(5)),
        lambda A, out: (A, out.new_empty(3, 2, 3, 3)),
        lambda A, out: (A, out[0].expand(2, 3, 3)),
        lambda A, out: (A, out.view(-1)[0].expand(5)),
        lambda A, out: (A, A.mT),
        lambda A, out: (A, out.real),
        lambda A, out: (A, out.to("meta")),
        lambda A, out: (A, [out]),
    ]
    for k, prepare in enumerate(cases):
        assert outcome(ch.expm, prepare, mode) == outcome(torch.exp, prepare, mode), k


@large
@every_function
def test_autograd_notices_the_change(name):
    f, inputs = case(name, 2)
    for out in inputs[0].clone(), inputs[0].clone().mT, torch.stack(inputs * 2, 1)[:, 0]:
        product = torch.ones_like(out, requires_grad=True) * out
        f(*inputs, out=out)
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            product.backward(out)
    with pytest.raises(RuntimeError, match=f"{name}: .* but [AX] requires grad"):
        f(*inputs[:-1], inputs[-1].requires_grad_(), out=out)
    frozen = torch.inference_mode()(torch.clone)(out)
    with torch.no_grad(), pytest.raises(RuntimeError, match=f"{name}: out is an inference"):
        f(*inputs, out=frozen)
    assert torch.equal(frozen, out)


@large
def test_a_refused_call_changes_nothing():
    x, X = samples.gaussian(8, 3, 3), samples.algebra(4, n=3)
    before = x.clone()
    cases = [
        (x[:4], X, x[1:5]),
        (X, x[1:5], x[:4]),
        (x[:4], x[2:6], x[:4]),
        (x[:4], X, x[:4].mT),
        (x[:4], X, x[::2]),
        (x[:1], X, x[:4]),
        (x[:1], X, x[:1]),
        (x[:4], X, x[:4].view(-1)),
        (x[2:6], X, x[:0]),  # once it is resized
        (x[:4], X, x.view(torch.complex64).view(-1, 3, 3)[:4]),
    ]
    if x.is_cpu:
        cases.append((x[:4], X, torch.from_numpy(x.numpy()[1:5])))
    for U, Y, out in cases:
        shape = out.shape
        with pytest.raises(RuntimeError, match=r"su.update: out shares memory with [UX].*clone"):
            ch.su.update(U, Y, out=out)
        assert out.shape == shape
    with pytest.raises(RuntimeError, match="expm: more than one element"):
        ch.expm(X, out=x.as_strided((4, 3, 3), (3, 3, 1)))
    fixed = torch.frombuffer(bytearray(16), dtype=X.dtype)
    with pytest.raises(RuntimeError, match=r"expm: .* not resizable"):
        ch.expm(X.cpu(), out=fixed)
    assert torch.equal(x, before) and x._version == 0 and fixed.shape == (1,)


@large
def test_overlap_is_decided_exactly():
    draw = random.Random(0).randrange

    def region():
        size, axes = 2 ** draw(3), range(draw(4))
        shape, strides = [draw(1, 5) for _ in axes], [draw(14) for _ in axes]
        start, indices = draw(40), itertools.product(*map(range, shape))
        entries = [start + size * sum(map(int.__mul__, k, strides)) for k in indices]
        found = Region.at(start, size, shape, strides)
        assert repeats_entries(found.axes) == (len(set(entries)) < len(entries))
        return found, {x + k for x in entries for k in range(size)}

    for _ in range(1000):
        (a, of_a), (b, of_b) = region(), region()
        assert a.meets(b) == bool(of_a & of_b)
    # Trying each index would take hours.
    assert not Region.at(0, 8, [10**10], [4]).meets(Region.at(8, 8, [10**10], [6]))


class Step(torch.nn.Module):
    def forward(self, U, X, out):
        ch.su.update(U, ch.expm(X, out=out.mT), out=U)
        return ch.expm_su(X, out=X)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trace",
    [
        lambda _: torch.compile(Step(), fullgraph=True, dynamic=True, backend="aot_eager"),
        lambda inputs: torch.export.export(Step(), inputs).module(),
        lambda _: torch.fx.symbolic_trace(Step()),
        lambda _: torch.vmap(Step()),
        pytest.param(lambda _: torch.compile(Step(), fullgraph=True), marks=pytest.mark.exhaustive),
    ],
    ids=["compile", "export", "fx", "vmap", "inductor"],
)
def test_traced_calls_write_too(trace):
    U, X, out = inputs = tuple(samples.gaussian(4, 3, 3) for _ in range(3))
    expected = ch.su.update(U, ch.expm(X)), ch.expm_su(X), ch.expm(X).mT
    result = trace(tuple(x.clone() for x in inputs))(U, X, out)
    assert all(map(torch.equal, inputs, expected)) and torch.equal(result, X)
