"""Finds out from autograd's graph what a vector field depends on besides its arguments."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from ..._runtime import checks
from ..._runtime.autograd_graph import edges_of, upstream
from .scheme import NAME, VectorField


class Watched:
    """Calls f, and raises if the result depends on a leaf that is not among the `named` tensors.

    f may make leaves of its own, to differentiate in. Those are new at each call, while what it
    takes from outside is met again.
    """

    def __init__(self, f: VectorField, named: Sequence[Tensor]) -> None:
        self._f, self._named = f, set(edges_of(named))
        self._met: set[Any] = set()
        # Whether a gradient passes through steps that were recorded before the integration.
        self.reaches_outside = any(x.grad_fn for x in named)

    def __call__(self, t: Tensor, U: Tensor) -> Any:
        found = self._f(t, U)
        results = found if isinstance(found, (tuple, list)) else (found,)
        nodes = set(upstream(results, self._named | set(edges_of((t, U)))))
        for node in nodes:
            leaf = getattr(node, "variable", None)
            if isinstance(leaf, torch.nn.Parameter) or (leaf is not None and node in self._met):
                raise checks.DomainError(
                    f"{NAME}: f depends on a tensor of shape {tuple(node.variable.shape)} that "
                    "requires a gradient but was not named, so the adjoint method would leave it "
                    "out; pass it in parameters=[...], make f a module that holds it, or "
                    "detach it"
                )
        self.reaches_outside |= not nodes.isdisjoint(self._met)
        self._met |= nodes
        return found

    def forget(self) -> None:
        """Lets the graph of a step go."""
        self._met = set()


@contextmanager
def ending_at(named: Sequence[Tensor]) -> Iterator[None]:
    """One named tensor may have been computed from another. That part of the gradient is left to
    the outer backward pass, or it would count twice."""

    def without(place: int) -> Any:
        return lambda gradients: (*gradients[:place], None, *gradients[place + 1 :])

    with ExitStack() as hooks:
        for x in named:
            if x.grad_fn:
                hooks.enter_context(x.grad_fn.register_prehook(without(x.output_nr)))
        yield
