"""Makes a torch operator of one declaration; see `Operator`."""

from .operator import OPERATORS
