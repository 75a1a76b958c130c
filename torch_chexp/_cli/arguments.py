"""What the commands share."""

import argparse
import math
import os
from fractions import Fraction

import torch

from .._runtime import native
from .._runtime.gpu import compiling


def size(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= native.MAX_CUDA_SIZE:
        raise argparse.ArgumentTypeError(
            f"'{text}' is no N; GPU kernels take 1 to {native.MAX_CUDA_SIZE}"
        )
    return int(text)


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"'{text}' is no whole number above zero")
    return int(text)


def above_zero(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"'{text}' is no finite number above zero")
    return number


def fraction(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(f"'{text}' is no finite number or fraction") from None


def device(text: str) -> torch.device:
    try:
        return torch.device(text)
    except RuntimeError:
        raise argparse.ArgumentTypeError(f"'{text}' is no device, such as cpu or cuda:0") from None


def add_jobs(parser: argparse.ArgumentParser) -> None:
    default = os.environ.get("MAX_JOBS") or str(compiling.usual_jobs())
    parser.add_argument("--jobs", type=positive, default=default, help="compilations at once")
