"""The solution of D x = b as an operator, whose derivatives are further solves.

By the implicit function theorem dx = D^-1 (db - dD x). So the gradient in b is y = D^-H G, and that
in D's fields is the gradient of -Re <y, D x>.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._runtime import REAL, Call, Kind, Operator, Rules, checks, internals
from .. import _operators as operators
from .._padding import Padding
from .refinement import Request, refine
from .systems import FACTOR


def _block_shape(U: Tensor, b: Tensor, *args: Any) -> tuple[int, ...]:
    """The links are padded, and the spinors are not."""
    padded = operators.KINDS["Spinors"].shape(U, b)  # type: ignore[misc]
    if not args[-1]:
        return tuple(padded)
    d = operators.dimension(U)
    padding = Padding(args[-1], d)
    sites = padding.halos.shape(padding.field(U), padded=False)[-3 - d : -3]
    return (*padded[: -2 - d], *sites, *padded[-2:])


def _compute(U: Tensor, b: Tensor, site: Tensor, guess: Tensor, *args: Any) -> Any:
    has_guess, *request = args
    if not site.shape[-1]:
        raise checks.misfit("dirac_solve")
    return refine(U, b, site, guess if has_guess else None, Request(*request))


def _request_of(call: Call) -> Request:
    return Request(call.adjoint, call.tolerance, call.max_steps, call.function, call.split)


def _negative(x: Tensor) -> Tensor:
    return torch.view_as_complex(-torch.view_as_real(x))


def _vjp(call: Call, G: Tensor) -> tuple[Tensor | None, ...]:
    U, site, request = call.U, call.site, _request_of(call)
    y = solve(U, G, site, request._replace(adjoint=not call.adjoint))[0]
    if not (call.needs_grad("U") or call.needs_grad("site")):
        return None, y
    padding = Padding(call.split, operators.dimension(U))
    chi, psi = padding.embedded(_negative(y)), padding.padded(call.result)
    in_links, in_site = operators.gradients(call, U, site, chi, psi, FACTOR, call.adjoint, 0)
    return in_links, y, in_site


def _jvp(call: Call, *tangents: Tensor | None) -> Tensor:
    dU, db, dsite = map(checks.or_zeros, tangents, (call.U, call.b, call.site))
    padding = Padding(call.split, operators.dimension(dU))
    change = padding.apply(dU, call.result, dsite, FACTOR, call.adjoint, 0)
    source = operators.add(db.resolve_conj(), _negative(change))
    return solve(call.U, source, call.site, _request_of(call))[0]


def _variant(prefix: str) -> Operator:
    return Operator(
        f"{prefix}dirac_solve(Matrix U, Block b, SiteTerm site, Block guess, bool has_guess, "
        "bool adjoint, float tolerance, int max_steps, str function, str split) "
        "-> (Block x, Report cache)",
        _compute,
        derivative=Rules(_vjp, _jvp, saves_result=True, has_cache=True),
        kinds={
            **operators.KINDS,
            "Block": Kind(_block_shape),
            "Report": Kind(lambda U, b, *_: (*b.shape[: -2 - operators.dimension(U)], 2), REAL),
        },
        own_axes=operators.own_axes,
        synchronises=True,
        collective=bool(prefix),
    )


_ON_WHOLE, _ON_BLOCK = _variant(""), _variant("split_")


def solve(
    U: Tensor,
    b: Tensor,
    site: Tensor,
    request: Request,
    guess: Tensor | None = None,
    precondition: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The solution and the report of `refine`."""
    operator, report = _ON_BLOCK if request.split else _ON_WHOLE, None
    # An operator cannot take a function. So it gets the solution as a guess, which it confirms.
    if precondition and not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
        given = (U, b, site) if guess is None else (U, b, site, guess)
        if internals.are_plain(given) and not U.is_meta:
            guess, report = refine(U, b, site, guess, request, precondition)
            if not (torch.is_grad_enabled() and any(x.requires_grad for x in (U, b, site))):
                return guess, report
    x, last = operator(
        U, b, site, b if guess is None else guess.detach(), guess is not None, *request
    )
    return x, last if report is None else report
