"""Tells all ranks whether one has an error, or whether they differ. That waits for their GPUs.

Every vote is the same collective, so a rank that fails meets the others at their next vote.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import torch_internals as internals
from ..checks import DomainError
from ..transfers import copied
from .collectives import groups_of, lines_of, reduced
from .fingerprints import Fingerprint

TOPICS, _MESSAGE_BYTES = 31, 1024
# The others raise the first of these that the error is.
_ERRORS = DomainError, TypeError, FileNotFoundError, PermissionError, OSError, RuntimeError
_MANY = 1 << 31  # more than any rank, or count of messages
_votes = 0


def on_device(mesh: Any, numbers: Sequence[int]) -> Tensor:
    return copied(torch.tensor(numbers, device="cpu"), torch.device(mesh.device_type))


def vote(
    mesh: Any, topics: Sequence[Fingerprint], error: Exception | None = None, when: int = 0
) -> int | None:
    """Raises the earliest error of any rank, by `when`: a later one may be its consequence.
    Otherwise returns the first topic on which they differ."""
    global _votes
    groups, rank, _votes = groups_of(lines_of(mesh)), torch.distributed.get_rank(), _votes + 1
    with internals.outside_transforms():
        numbers = [x.of_text for x in topics] + [0] * (TOPICS - len(topics))
        own = on_device(mesh, [-1 if error is None else (_MANY - when) * _MANY + rank, *numbers])
        for k, topic in enumerate(topics, 1):
            topic.add_tensors_to(own, k)
        failed, *found = reduced(torch.cat([own, ~own[1:]]), groups, "max").tolist()
        if failed < 0:
            return next((k for k in range(TOPICS) if found[k] != ~found[k + TOPICS]), None)
        earliness, failed = divmod(failed, _MANY)
        report = _report(error) if failed == rank else b""
        own = on_device(mesh, list(report[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0")))
        kind, *text = reduced(own, groups, "max").tolist()
    message = bytes(text).rstrip(b"\0").decode(errors="replace")
    if error is None or earliness > _MANY - when:
        error = _ERRORS[kind](f"{message} (raised on rank {failed})")
    raise known_to_all(error)


def _report(error: Exception | None) -> bytes:
    kind = next((k for k, x in enumerate(_ERRORS) if isinstance(error, x)), len(_ERRORS) - 1)
    return bytes([kind]) + str(error).encode(errors="replace")


def known_to_all(error: Exception) -> Exception:
    """Until the next vote, since a caller may raise the same object again."""
    vars(error)["_known_since_vote"] = _votes
    return error


def is_known_to_all(error: Exception) -> bool:
    return vars(error).get("_known_since_vote") == _votes


def different_calls(function: str) -> Exception:
    return known_to_all(
        DomainError(f"{function}: another rank is in another call; make the same calls on all")
    )
