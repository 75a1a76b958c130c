"""A torch that lacks one of the private names gives a clear error, or the same results."""

import importlib
import multiprocessing
import re
import subprocess
import sys
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from unittest import mock

import pytest
import torch

ROOT = Path(__file__).resolve().parents[2]


class Lacking:
    """As `owner`, without the attribute that `names` lead to."""

    def __init__(self, owner, names):
        self._owner, self._names = owner, names

    def __getattr__(self, name):
        first, *rest = self._names
        if name == first and not rest:
            raise AttributeError(name)
        return (
            Lacking(getattr(self._owner, name), rest)
            if name == first
            else getattr(self._owner, name)
        )


@contextmanager
def hidden(path):
    """From the package alone, since torch itself needs its names."""
    module, attributes = path.split(":")
    real = importlib.import_module
    reduce(getattr, attributes.split("."), real(module))  # so a misspelt name fails

    def import_module(name, *args):
        found = real(name, *args)
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("torch_chexp")
        return Lacking(found, attributes.split(".")) if name == module and is_ours else found

    with mock.patch("importlib.import_module", import_module):
        yield


def check_results():
    import plain_lattice

    import torch_chexp as ch
    from torch_chexp._runtime import transfers

    U = ch.su.random_group(2, 4, 2, n=2, dtype=torch.complex128).requires_grad_()
    rho = torch.tensor(0.1, dtype=torch.float64)
    found, expected = (
        torch.autograd.grad(x.wilson_action(x.stout_smear(U, rho), 2.0), U)[0]
        for x in (ch.lattice, plain_lattice)
    )
    torch.testing.assert_close(found, expected)
    numbers = torch.randn(5, dtype=torch.float64)
    assert transfers.filled(numbers.numpy(), numbers.dtype, numbers.device).equal(numbers)
    assert transfers.to_device(numbers, torch.device("meta"), torch.float32).is_meta


def check_without(path, is_essential):
    with hidden(path):
        if not is_essential:
            return check_results()
        words = f"supports torch .* lacks {re.escape(path.replace(':', '.'))}; install"
        with pytest.raises(ImportError, match=words):
            importlib.import_module("torch_chexp")


def check_each(kind, paths):
    """Each in a copy of this process, which has loaded torch but not the package."""
    for path in paths:
        child = multiprocessing.get_context("fork").Process(
            target=check_without, args=(path, kind == "ESSENTIAL")
        )
        child.start()
        child.join()
        assert child.exitcode == 0, path


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ESSENTIAL", "SHORTCUTS"])
def test_the_import_without_each_name(kind):
    from torch_chexp._runtime import internals

    paths = getattr(internals, kind)
    assert len(paths) > 5
    environment = {"PYTHONPATH": ":".join(sys.path)}
    subprocess.run([sys.executable, __file__, kind, *paths], check=True, env=environment)


def check_on_ranks():
    from ranks import Spread

    import torch_chexp as ch
    from torch_chexp._runtime import internals

    U = Spread((2,), (0,))(ch.su.random_group(4, 2, 2, n=2))
    compiled = torch.compile(ch.lattice.plaquette, backend="aot_eager")
    collectives = [
        internals.COLLECTIVES + x for x in ("all_reduce", "all_to_all_single", "wait_tensor")
    ]
    for paths, call in [
        ([internals.SHARDING_CACHE, internals.STATIC_ARGUMENTS], ch.expm),
        (internals.EFFECTS, compiled),
        (collectives, ch.lattice.plaquette),
    ]:
        for path in paths:
            torch.compiler.reset()
            with hidden(path), pytest.raises(RuntimeError, match=r"supports torch .* lacks"):
                call(U)
    assert ch.lattice.plaquette(U).to_local().abs() < 1


@pytest.mark.slow
def test_sharded_calls_without_each_name():
    from ranks import run_on_ranks

    run_on_ranks(2, [check_on_ranks])


def test_no_other_module_uses_a_private_name():
    private = re.compile(r"\btorch(?:\.\w+)*\._(?!_)\w+|from torch\S* import .*\b_\w+")
    found = {
        (file.name, name)
        for file in ROOT.glob("torch_chexp/**/*.py")
        for name in private.findall(file.read_text())
        if file.name != "torch_internals.py"
    }
    assert found == {("threads.py", "torch._C")}  # for the path of its library


if __name__ == "__main__":
    check_each(sys.argv[1], sys.argv[2:])
