"""A flow as operators. Its steps depend on the data, so the loop stays inside them."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import REAL, Call, Rules
from .._fields import Field, FieldOperator, Shape, slices
from .flow_gradients import derivative, gradients, packed, packed_size, unpacked
from .integration import Flow, integrate


def _tensor(x: Field | Tensor) -> Tensor:
    return x.tensor if isinstance(x, Field) else x


class _Family:
    """A flow, its gradients and its higher derivatives. They take these `variables`, `constants`
    and `options` of a `Flow`."""

    def __init__(self, name: str, variables: str, constants: str, options: str) -> None:
        tensors = variables + constants
        self._tensors, self._options, self._variables = (
            [x.split()[1] for x in text.split(",")] for text in (tensors, options, variables)
        )
        count, how = len(self._variables), {"synchronises": True, "blocks": True}
        self._flow = FieldOperator(
            f"{name}(Links U, {tensors}, {options}) -> Links V",
            self._integrate,
            derivative=Rules(self._flow_vjp, self._flow_jvp),
            **how,  # type: ignore[arg-type]
        )
        # Of a block, the gradients in time and c1 are this rank's share.
        results = ",".join(" grad_".join(x.rsplit(" ", 1)) for x in variables.split(","))
        self._adjoint = FieldOperator(
            f"{name}_adjoint(Links U, Links G, {tensors}, {options}, bool for_parameters) "
            f"-> (Links grad_U, {results})",
            lambda U, G, *args: gradients(U, G, self._read(args[:-1]), args[-1]),
            derivative=Rules(self._adjoint_vjp, self._adjoint_jvp),
            **how,  # type: ignore[arg-type]
        )
        self._derivative = FieldOperator(
            f"{name}_derivative(Links U, Links G, {tensors}, Tensor directions, {options}) "
            "-> Packed gradient",
            self._differentiate,
            derivative=Rules(self._derivative_vjp, self._derivative_jvp),
            shapes={
                "Packed": Shape(lambda U, _, *x: (*U.batch, packed_size(U, x[:count])), None, REAL)
            },
            **how,  # type: ignore[arg-type]
        )

    def flowed(self, U: Field, flow: Flow) -> Field:
        return self._flow(U, *[getattr(flow, x) for x in self._tensors + self._options])

    def _read(self, args: tuple[Any, ...]) -> Flow:
        return Flow(**dict(zip(self._tensors + self._options, args, strict=True)))

    def _integrate(self, U: Field, *args: Any) -> Field:
        flow = self._read(args)
        return integrate(U, flow)[0].map(Tensor.contiguous) if flow.time.numel() else U.new()

    def _differentiate(self, U: Field, G: Field, *args: Any) -> Tensor:
        k = len(self._tensors)
        return derivative(U, G, self._read(args[:k] + args[k + 1 :]), args[k])

    def _given(self, call: Call, names: list[str]) -> list[Any]:
        return [getattr(call, x) for x in names]

    def _packed(self, call: Call, *parts: Any) -> Tensor:
        """The parts for U, G and the variables, of which any may be None."""
        likes = call.U, call.U, *self._given(call, self._variables)
        U, G, *variables = (
            torch.zeros_like(_tensor(like)) if x is None else _tensor(x)
            for x, like in zip(parts, likes)
        )
        return packed(call.U.like(U), call.U.like(G), variables)

    def _unpacked(self, call: Call, vector: Tensor) -> list[Any]:
        return unpacked(vector, call.U, list(map(_tensor, self._given(call, self._variables))))

    def _along(self, call: Call, G: Field, directions: list[Tensor]) -> Tensor:
        stacked = torch.stack(directions, call.time.ndim)
        tensors, options = self._given(call, self._tensors), self._given(call, self._options)
        return self._derivative(call.U, G, *tensors, stacked, *options)

    def _flow_vjp(self, call: Call, G: Field) -> list[Any]:
        for_variables = any(map(call.needs_grad, self._variables))
        given = self._given(call, self._tensors + self._options)
        found = self._adjoint(call.U, G, *given, for_variables)
        return found if for_variables else found[:1]

    def _flow_jvp(self, call: Call, dU: Field, *others: Any) -> Field:
        zero = call.U.map(torch.zeros_like)
        direction = self._packed(call, dU, zero, *others)
        return self._unpacked(call, self._along(call, zero, [direction]))[1]

    def _second_along(self, call: Call, *parts: Any) -> list[Any]:
        return self._unpacked(call, self._along(call, call.G, [self._packed(call, *parts)]))

    def _adjoint_vjp(self, call: Call, H: Field | None, *others: Any) -> list[Any]:
        return self._second_along(
            call, H, None, *(x if call.for_parameters else None for x in others)
        )

    def _adjoint_jvp(self, call: Call, *tangents: Any) -> tuple[Any, ...]:
        in_U, _, *others = self._second_along(call, *tangents)
        return in_U, *(x if call.for_parameters else torch.zeros_like(x) for x in others)

    # A higher derivative is symmetric in its directions and in that of its gradient.
    def _with_each_replaced(self, call: Call, replacements: list[Tensor]) -> list[Tensor]:
        given = slices(call.directions, -2)
        return [
            self._along(call, call.G, [*given[:k], x, *given[k + 1 :]])
            for k, x in enumerate(replacements)
        ]

    def _derivative_vjp(self, call: Call, H: Tensor) -> list[Any]:
        given = slices(call.directions, -2)
        in_point = self._unpacked(call, self._along(call, call.G, [*given, H]))
        if not given or not call.needs_grad("directions"):
            return in_point
        in_constants = [None] * (len(self._tensors) - len(self._variables))
        in_directions = torch.stack(self._with_each_replaced(call, [H] * len(given)), H.ndim - 1)
        return [*in_point, *in_constants, in_directions]

    def _derivative_jvp(self, call: Call, *tangents: Any) -> Tensor:
        directions = [*slices(call.directions, -2), self._packed(call, *tangents)]
        in_point = self._along(call, call.G, directions)
        return sum(self._with_each_replaced(call, slices(tangents[-1], -2)), in_point)


plain = _Family("gradient_flow", "Real time, Real c1", "", "bool rectangles, float tolerance")
_TENSORS = "Real time, Real c1, Plaquettes weights", ", LinkFactors link_factors, Real start"
_OPTIONS = "bool rectangles, bool is_weighted, float tolerance, float step_size, str function"
general = _Family("general_flow", *_TENSORS, _OPTIONS)
with_group = _Family("group_flow", *_TENSORS, _OPTIONS + ", bool keeps_trace")
