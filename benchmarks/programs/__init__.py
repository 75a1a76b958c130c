"""Six whole programs for SU(3), each written in plain torch and with torch_chexp."""

import sys
from pathlib import Path

# The plain formulas are those that the tests use as references.
sys.path.append(str(Path(__file__).resolve().parents[2] / "tests" / "support"))

from . import continuous_flow, diffusion, hmc, lcnn, spectral_flow, stout_flow
from .common import Setting, Step, check_agreement

PROGRAMS = {"hmc": hmc, "stout_flow": stout_flow, "lcnn": lcnn, "spectral_flow": spectral_flow}
PROGRAMS |= {"continuous_flow": continuous_flow, "diffusion": diffusion}

__all__ = ["PROGRAMS", "Setting", "Step", "check_agreement"]
