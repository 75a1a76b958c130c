"""N = 1, which users take for U(1)."""

from .._runtime.operators.warning import warn


def warn_if_trivial(function: str, n: int) -> None:
    if n == 1:
        warn(
            f"{function}: N = 1 means SU(1), whose only element is 1, and not U(1), so every phase "
            "is dropped; for U(1) work with the angles, or with torch.exp"
        )
