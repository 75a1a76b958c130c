"""All that the kernels ask torch about its GPUs."""

import torch


def is_nvidia(device: torch.device) -> bool:
    return device.type == "cuda" and not torch.version.hip


def is_present(device: torch.device) -> bool:
    """Fake tensors can be on a device that this machine lacks."""
    return torch.cuda.is_available() and (device.index or 0) < torch.cuda.device_count()


def index_of(device: torch.device) -> int:
    return torch.cuda.current_device() if device.index is None else device.index


def current_stream(device: torch.device) -> int:
    return torch.cuda.current_stream(device).cuda_stream


def is_capturing(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()
