"""The anti-Hermitian part of a matrix: traceless for su(N), and whole for u(N)."""

from functools import partial
from typing import Any

from torch import Tensor

from .._runtime import Launch, Operator, checks, like_first, self_adjoint, warn


def portable_projection(M: Tensor, keeps_trace: bool = False) -> Tensor:
    result = like_first(M).copy_(M / 2 - M.mH / 2)
    if not keeps_trace:
        diagonal = result.diagonal(0, -2, -1)
        diagonal.sub_((diagonal / max(M.shape[-1], 1)).sum(-1, keepdim=True))
    return checks.nan_unless(checks.finite(M), result)


project: Operator = Operator(
    "project_algebra(Matrix M) -> Matrix projection",
    Launch("project_algebra"),
    portable=portable_projection,
    derivative=self_adjoint(lambda _, M: project(M), saves_inputs=False),
)
project_with_trace: Operator = Operator(
    "project_algebra_u(Matrix M) -> Matrix projection",
    Launch("project_algebra", keeps_trace=True),
    portable=partial(portable_projection, keeps_trace=True),
    derivative=self_adjoint(lambda _, M: project_with_trace(M), saves_inputs=False),
)


def projection(keeps_trace: bool) -> Operator:
    return project_with_trace if keeps_trace else project


def is_unitary_group(function: str, group: Any) -> bool:
    """Whether the caller's `group` is U(N), whose algebra keeps the trace."""
    if not isinstance(group, str) or group not in ("su", "u"):
        raise checks.DomainError(f'{function}: group is {group!r}; pass "su" or "u"')
    return group == "u"


def warn_if_trivial(
    function: str, n: int, remedy: str = "work with the angles, or with torch.exp"
) -> None:
    """Users take N = 1 for U(1)."""
    if n == 1:
        warn(
            f"{function}: N = 1 means SU(1), whose only element is 1, and not U(1), so every phase "
            f"is dropped; for U(1) {remedy}"
        )


def read_group(function: str, group: Any, n: int) -> bool:
    """As `is_unitary_group`, with the warning for SU(1)."""
    keeps_trace = is_unitary_group(function, group)
    if not keeps_trace:
        warn_if_trivial(function, n, 'pass group="u"')
    return keeps_trace
