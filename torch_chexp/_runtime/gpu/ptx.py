"""Reads what the compiler's PTX says about the stack."""

import re

# Each of these holds one object on the stack, so there is nothing that could overlap.
_LIBRARY = re.compile("far_sine_or_cosine|__internal_trig_reduction")
_START = re.compile(r"\.(?:entry|func)\s+(?:\([^)]*\)\s*)?([\w$]+)|\.local\s+\.")


def with_variables_on_stack(ptx: str) -> list[str]:
    """The functions whose variables could be given one address; see csrc/cuda/arena.cuh."""
    found, function = [], "the module"
    for match in _START.finditer(ptx):
        if match[1]:
            function = match[1]
        elif not _LIBRARY.search(function):
            found.append(function)
    return list(dict.fromkeys(found))
