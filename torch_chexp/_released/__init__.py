"""What only stored programs and pickles need. Never remove or change an entry."""

from . import formulas, modules, operators
