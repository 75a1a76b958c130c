"""Evaluates a graph by other operators, on whole fields [*batch, *sites, channel, N, N].

That is the portable path, and serves the orders of derivative that outgrow the kernel's operands.
"""

import functools
from collections import Counter
from collections.abc import Iterable

import torch
from torch import Tensor

from ...linalg._parts import conjugated
from ...linalg._products import adjoint, identity_like, times
from .._fields import Kind
from .graph import Graph, Node, Numbers, Offset, Operand, Operation, Output, Term, Terms, Value


class _Evaluation:
    def __init__(self, inputs: list[Tensor], d: int) -> None:
        self.inputs, self.d, self.fields = inputs, d, dict[Node, Tensor]()
        self.sites = inputs[0].shape[:-3]
        self.axis = len(self.sites)  # that of the channels; DTensor mishandles negative ones

    def shifted(self, x: Tensor, offset: Offset) -> Tensor:
        for axis, steps in zip(range(self.axis - self.d, self.axis), offset):
            if steps and (cut := steps % x.shape[axis]):
                after, before = x.narrow(axis, cut, x.shape[axis] - cut), x.narrow(axis, 0, cut)
                x = torch.cat([after, before], axis)
        return x

    def value(self, x: Value) -> Tensor:
        field = self.shifted(self.fields[x.node], x.offset)
        if not x.adjoint:
            return field
        return conjugated(field).mT if x.node.is_vector else adjoint(field)

    def numbers(self, w: Numbers) -> Tensor:
        """[..., row, column]"""
        x = self.inputs[w.operand]
        if w.shape.kind is Kind.NUMBERS:
            x = self.shifted(x.select(self.axis, w.piece), w.offset)
        else:
            x = x.select(x.ndim - 2, w.piece)[(..., *[None] * self.d, slice(None), slice(None))]
        if w.conjugated:
            x = conjugated(x)
        return x.mT if w.transposed else x

    def term(self, term: Term) -> Tensor:
        factors, axis = [self.value(x) for x in term.factors], self.axis
        if term.operation is Operation.IDENTITY:
            return self.zero(1) + identity_like(self.inputs[0])
        if term.operation is Operation.PRODUCT:
            # Not broadcast_tensors, which the vectorised Jacobians of torch.autograd lack.
            a, b = factors
            if term.makes_vectors:
                result = (a * b.mT).sum(axis + 2, keepdim=True)
            elif term.factors[0].node.is_vector:
                result = a * b
            else:
                shape = b.shape if a.shape[axis] == 1 else a.shape
                result = times(a.expand(shape), b.expand(shape))
            return result if result.shape[axis] == term.width else result.sum(axis, keepdim=True)
        if term.weights:
            w, (a,) = self.numbers(term.weights), factors
            columns = range(a.shape[axis])
            result = _sum(
                w.narrow(axis + 1, c, 1)[..., None] * a.narrow(axis, c, 1) for c in columns
            )
        elif term.operation is Operation.LINEAR:
            (result,) = factors
        else:
            a, b = factors[0], conjugated(factors[1])
            rows = ((a.narrow(axis, k, 1) * b).sum((axis + 1, axis + 2)) for k in range(term.width))
            result = torch.stack(list(rows), axis)
            if term.operation is Operation.DEFICITS:
                result = a.shape[-1] - result
        return result if term.scale == 1 else result * term.scale

    def zero(self, width: int, is_vector: bool = False) -> Tensor:
        one = torch.zeros_like(self.inputs[0].narrow(self.axis, 0, 1))
        one = one.narrow(self.axis + 2, 0, 1) if is_vector else one
        return one.expand(*self.sites, width, -1, -1)

    def output(self, shape: Operand, pieces: list[Terms]) -> Tensor:
        sums = [_sum(map(self.term, terms)) for terms in pieces]
        if shape.has_nodes:
            return torch.cat(sums, self.axis)
        if shape.kind is Kind.NUMBERS:
            return torch.stack(sums, self.axis)
        sites, dtype = tuple(range(self.axis - self.d, self.axis)), sums[0].dtype
        wide = dtype if sums[0].device.type == "mps" else torch.complex128
        return torch.stack([x.sum(sites, dtype=wide) for x in sums], sites[0] + 1).to(dtype)


def _sum(terms: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.add, terms)


def evaluate(graph: Graph, outputs: list[Output], inputs: list[Tensor], d: int) -> list[Tensor]:
    state, nodes = _Evaluation(inputs, d), graph.nodes_of(outputs)
    last = [term for _, pieces in outputs for piece in pieces for term in piece]
    terms = [*last, *(term for node in nodes for term in node.terms)]
    reads = Counter(x.node for term in terms for x in term.factors)
    for node in nodes:
        if node.leaf:
            operand, piece = node.leaf
            state.fields[node] = inputs[operand].narrow(state.axis, piece * node.width, node.width)
        elif node.terms:
            state.fields[node] = _sum(map(state.term, node.terms))
        else:
            state.fields[node] = state.zero(node.width, node.is_vector)
        for x in (x for term in node.terms for x in term.factors):
            reads[x.node] -= 1
            if not reads[x.node]:
                del state.fields[x.node]
    return [state.output(*output) for output in outputs]
