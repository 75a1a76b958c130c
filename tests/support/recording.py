import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_chexp._runtime.torch_internals import honouring_view_bits


class Recorder(TorchDispatchMode):
    """Lists the (operator, arguments) that reach the dispatcher."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.calls.append((operator, args))
        with honouring_view_bits():
            return operator(*args, **(kwargs or {}))


def allocations(call):
    """The bytes of each tensor that `call` allocates, with a minus sign where it frees one."""
    with torch.profiler.profile(profile_memory=True) as profile:
        call()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return torch.tensor([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())])
