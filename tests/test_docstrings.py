"""help() is enough to call a public function."""

import inspect
import re

import pytest
from public import public_names

INHERITED = ("forward", "extra_repr")  # a module's own docstring describes its call


def documented():
    for path, member in public_names().items():
        if inspect.isfunction(member):
            yield pytest.param(member, member, id=path)
            continue
        for name, method in vars(member).items():
            if name == "__init__":
                yield pytest.param(method, member, id=path)
            elif inspect.isfunction(method) and not name.startswith("_") and name not in INHERITED:
                yield pytest.param(method, method, id=f"{path}.{name}")


@pytest.mark.parametrize("function, owner", list(documented()))
def test_arguments_and_result_are_described(function, owner):
    text = inspect.getdoc(owner)
    arguments = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
    parameters = [name for name in inspect.signature(function).parameters if name != "self"]
    assert re.findall(r"(?m)^    (\w+): \S", arguments) == parameters
    assert "\nReturns:\n" in text or inspect.isclass(owner)
