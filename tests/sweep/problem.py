"""Compares a function with its reference on each entry of a batch, to the third order.

The derivatives are those along a line through the inputs. The forward mode gives them whole. The
reverse mode gives their overlap with a random gradient, which any error changes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from taylor import Series

# The error allowed, in units of eps times the condition number and the size of the result.
UNITS = 32
# An entry is left out where this share of its size is allowed, and so nothing would be learnt.
MEANINGLESS = 0.1
CASES = {}


@dataclass(frozen=True)
class Setting:
    n: int
    count: int
    single: bool

    @property
    def eps(self):
        return torch.finfo(torch.float32 if self.single else torch.float64).eps

    def by_precision(self, single, double):
        return single if self.single else double

    def narrowed(self, x):
        if not self.single:
            return x
        return x.to(torch.complex64 if x.is_complex() else torch.float32)

    def rounded(self, x):
        return self.narrowed(x).to(x.dtype)


@dataclass
class Problem:
    """All tensors are in double precision, and begin with the axis of the entries."""

    call: Callable  # of the inputs and constants; returns a tensor or a tuple
    reference: Callable  # the same for series, which it gets for the inputs
    inputs: list
    constants: tuple = ()
    lengths: object = 1.0  # of the direction, per entry of a matrix; or a list, for each input
    direction: Callable = lambda E: E  # takes a direction into the domain
    condition: object = 1.0  # one number, one for each entry, or a row of one for each order
    least_size: object = 0.0  # for a result whose error is absolute
    orders: int = 3
    cheap_orders: int = 3  # the others are made of the same kernels, and run on one back end
    refused: object = None  # more values of the first input, which must give NaN or inf
    extreme: object = None  # more of them, whose results mean nothing but must stay their own


@dataclass(frozen=True)
class Case:
    make: Callable
    counts: dict  # by size
    module: str


def joins(*names, counts):
    """Makes make(setting, name) a case of these functions of the catalogue."""

    def register(make):
        for name in names:
            label = name if name == make.__name__ else f"{name}-{make.__name__}"
            CASES.setdefault(name, {})[label] = Case(
                lambda s, name=name: make(s, name), counts, make.__module__
            )
        return make

    return register


def _rows(results):
    """Real numbers, in a row for each entry."""

    def row(x):
        x = x.reshape(x.shape[0], -1)
        return torch.cat([x.real, x.imag], -1) if x.dtype.is_complex else x

    return torch.cat([row(x) for x in (results if isinstance(results, tuple) else (results,))], -1)


def _norms(rows):
    size = rows.abs().amax(-1).clamp(min=1e-300)
    return (rows / size[:, None]).norm(dim=-1) * size


def _per_entry(numbers, like):
    numbers = torch.as_tensor(numbers, dtype=torch.float64)
    return numbers.reshape(*numbers.shape, *[1] * (like.ndim - numbers.ndim))


class Comparison:
    def __init__(self, problem, setting):
        self.problem, self.setting = problem, setting
        self.inputs = [setting.rounded(x) for x in problem.inputs]
        lengths = problem.lengths
        lengths = lengths if isinstance(lengths, list) else [lengths] * len(self.inputs)
        self.directions = [
            setting.rounded(problem.direction(torch.randn_like(x)) * _per_entry(length, x))
            for x, length in zip(self.inputs, lengths)
        ]
        # One more order tells how far the last depends on the inputs' rounding.
        lines = [Series.line(*x, problem.orders + 2) for x in zip(self.inputs, self.directions)]
        terms = _rows(problem.reference(*lines, *problem.constants)).terms
        self.expected = [term * math.factorial(k) for k, term in enumerate(terms)]
        self.gradient = setting.rounded(torch.randn_like(terms[0]))
        sizes = torch.stack([_norms(x).nan_to_num(0, 0) for x in self.expected], -1)
        sizes = sizes.cummax(-1).values[:, 1:].maximum(_per_entry(problem.least_size, sizes))
        share = UNITS * setting.eps * _per_entry(problem.condition, sizes)
        share = share[:, : sizes.shape[-1]].expand_as(sizes)
        self.allowed = torch.where(share < MEANINGLESS, share * sizes + 1e-300, math.inf)

    def shares_that_can_fail(self):
        """For each order, that of the entries on which a wrong term would show."""
        sizes = torch.stack([_norms(x) for x in self.expected[:-1]], -1)
        return ((self.allowed < sizes / 4) | (sizes == 0)).double().mean(0)

    def _further_inputs(self):
        """Entries that are not finite, then those that are refused, then the extreme ones."""
        x, problem = self.inputs[0], self.problem
        spoilt = x[:3].clone(memory_format=torch.contiguous_format) if len(x) > 1 else x[:0]
        for row, place, bad in zip(spoilt, (0, -1, 0), (math.nan, math.inf, -math.inf)):
            row.view(-1, math.prod(row.shape[-2:]))[:, place] = bad
        refused = spoilt if problem.refused is None else torch.cat([spoilt, problem.refused])
        return refused, x[:0] if problem.extreme is None else problem.extreme

    def _results(self, chosen, first, orders):
        """Yields (mode, order, rows), for the `chosen` entries with `first` as the first input."""
        device = torch.get_default_device()

        def prepared(tensors):
            return tuple(self.setting.narrowed(x).to(device) for x in tensors)

        inputs = prepared([first, *(x[chosen] for x in self.inputs[1:])])
        directions, constants, (gradient,) = (
            prepared(x[chosen] for x in tensors)
            for tensors in (self.directions, self.problem.constants, [self.gradient])
        )

        def function(*inputs):
            return _rows(self.problem.call(*inputs, *constants))

        def tangent(*inputs):
            return torch.func.jvp(function, inputs, directions)[1]

        yield "value", 0, function(*inputs)
        is_deep = orders == self.problem.orders
        tangents = torch.func.jvp(tangent, inputs, directions) if is_deep else [tangent(*inputs)]
        for order, rows in enumerate(tangents, 1):
            yield "forward", order, rows
        leaves = [x.detach().requires_grad_() for x in inputs]
        outputs, weights = [function(*leaves)], [gradient]
        for order in range(1, orders + 1):
            pairs = [(y, w) for y, w in zip(outputs, weights) if y.requires_grad]
            outputs = [torch.zeros_like(x) for x in leaves]
            if pairs:
                y, w = zip(*pairs)
                options = {"create_graph": order < orders, "materialize_grads": True}
                outputs = torch.autograd.grad(y, leaves, w, **options)
            weights = directions
            found = _rows(tuple(x.detach() for x in outputs)).double()
            yield "reverse", order, (found * _rows(directions)).sum(-1, keepdim=True)

    def _batch(self, count, with_extremes):
        """The first input with the further entries strewn in, the entry that gives each its other
        inputs, and the places of the ordinary entries and of those that are refused."""
        refused, extreme = self._further_inputs()
        first = torch.cat([self.inputs[0][:count], refused, *[extreme] * with_extremes])
        index = torch.arange(len(first))
        order = torch.where(index < count, index, count * torch.rand(len(first))).argsort()
        places = order.argsort()
        return (
            first[order],
            (index * (index < count))[order],
            places[:count],
            places[count:][: len(refused)],
        )

    def excesses(self, count, orders, *, with_extremes):
        """Yields (mode, order, the error over what is allowed), for the first `count` entries."""
        count, orders = min(count, len(self.gradient)), min(orders, self.problem.orders)
        with torch.device("cpu"):
            first, chosen, ordinary, refused = self._batch(count, with_extremes)
        for mode, order, rows in self._results(chosen, first, orders):
            assert mode == "reverse" or rows.dtype == self.setting.narrowed(self.gradient).dtype
            rows, expected = rows.cpu().double(), self.expected[order][:count]
            if mode == "value":
                assert not rows[refused].isfinite().all(-1).any(), "a bad entry gave numbers"
            if mode == "reverse":
                expected = (expected * self.gradient[:count]).sum(-1, keepdim=True)
            allowed = self.allowed[:count, order]
            excess = (_norms(rows[ordinary] - expected) / allowed).nan_to_num(math.inf, math.inf)
            yield mode, order, excess.where(allowed.isfinite(), 0)


def as_one_entry(problem):
    """For a function with parameters that all entries share."""

    def whole(function):
        return lambda *inputs: function(*(x[0] for x in inputs))[None]

    inputs = [x[None] for x in problem.inputs]
    return replace(
        problem, call=whole(problem.call), reference=whole(problem.reference), inputs=inputs
    )
