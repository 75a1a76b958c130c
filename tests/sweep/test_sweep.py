"""Every function of the catalogue on thousands of inputs, each compared by itself with a reference
in plain torch: its value, and three orders of derivative. See docs/contributing.md."""

import itertools
import os
import random
import re
import zlib
from dataclasses import replace
from pathlib import Path

import boundary_cases
import fermion_cases
import function_cases  # noqa: F401
import generative_cases  # noqa: F401
import group_cases  # noqa: F401
import instrumented
import lattice_cases
import matrix_cases  # noqa: F401
import pytest
import torch
from catalogue import FUNCTIONS
from problem import CASES, Comparison, Setting
from public import public_names

SEED = os.environ.get("TORCH_CHEXP_SWEEP_SEED", "")
ON_EXECUTOR = instrumented.backends() == ["executor"]
# Of entries: for the portable path, and for orders that are made of other kernels.
PORTABLE_COUNT, COSTLY_COUNT = 120, 250
# The executor's: one matrix of each family twice, or so many links.
SAMPLE_COUNT = 34


def is_sampled(f, case, size, single):
    """For the executor: kernels in registers and in teams, in both precisions."""
    if f.composite:
        return False
    on_lattices = lattice_cases, boundary_cases, fermion_cases
    if f.costly or case.module in [module.__name__ for module in on_lattices]:
        return (size, single) == (3, True)
    if f.name == "heat_kernel":
        return (size, single) == (3, False)
    return (size, single) in ((2, False), (3, True), (4, False), (7, True))


def parameters():
    for f in FUNCTIONS:
        for label, case in CASES.get(f.name, {}).items():
            for (size, count), single in itertools.product(case.counts.items(), (True, False)):
                yield pytest.param(
                    case,
                    Setting(size, SAMPLE_COUNT if ON_EXECUTOR else count, single),
                    id=f"{label}-{size}-{'single' if single else 'double'}",
                    marks=[] if is_sampled(f, case, size, single) else [pytest.mark.large],
                )


def runs(name, problem, setting, takes_costly_orders):
    """How many entries a back end takes, to which order."""
    count = PORTABLE_COUNT if name == "portable" else setting.count
    if name == "executor":
        return [(count, min(problem.cheap_orders, 2))]
    if not takes_costly_orders or problem.cheap_orders >= problem.orders:
        return [(count, problem.cheap_orders)]
    fewer = COSTLY_COUNT if problem.cheap_orders > 1 else max(count // 10, 17)
    return [(count, problem.cheap_orders), (fewer, problem.orders)]


def failures_of(comparison, count, orders, *, with_extremes=False):
    return [
        f"{mode} {order}: {(excess > 1).sum()} of {len(excess)} are wrong; entry "
        f"{excess.argmax()} errs by {excess.max():.3g} times what is allowed"
        for mode, order, excess in comparison.excesses(count, orders, with_extremes=with_extremes)
        if excess.max() > 1
    ]


@pytest.mark.filterwarnings("ignore:.*repeated")
@pytest.mark.parametrize("case, setting", list(parameters()))
def test_sweep(case, setting, backends, request):
    seed = zlib.crc32((SEED + request.node.callspec.id).encode())
    torch.manual_seed(seed), random.seed(seed)
    problem = case.make(setting)
    comparison, failures = Comparison(problem, setting), []
    chosen = random.choice([name for name in backends if name != "portable"])
    for name, context in backends.items():
        with context:
            for count, orders in runs(name, problem, setting, name == chosen):
                # A huge matrix takes hundreds of squarings.
                extremes = name not in ("portable", "executor") and orders <= problem.cheap_orders
                found = failures_of(comparison, count, orders, with_extremes=extremes)
                failures += [f"{name}, {failure}" for failure in found]
    assert not failures, "\n".join(failures)
    assert ON_EXECUTOR or comparison.shares_that_can_fail().min() > 0.1


def test_the_whole_catalogue_is_swept():
    assert set(CASES) == {f.name for f in FUNCTIONS}


def test_every_public_function_is_swept():
    sources = "".join(file.read_text() for file in Path(__file__).parent.glob("*.py"))
    for path in public_names():
        package, name = path.split(".")[-2:]
        if package not in ("nn", "io") and name not in ("build_info", "DomainError", "SolveInfo"):
            assert re.search(rf'\b(ch|su|linalg|lattice|fermions)\.{name}\b|"{name}"', sources), (
                path
            )


@pytest.mark.large
@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_a_small_error_in_one_matrix_shows(order):
    setting = Setting(3, 200, single=False)
    problem = CASES["expm"]["expm-exponential"].make(setting)
    marked = problem.inputs[0][18]  # of a norm near one

    def flawed(A):
        is_marked = (marked == A).all((-2, -1), keepdim=True)
        return problem.call(A) + 1e-10 * torch.where(is_marked, A - marked, 0) ** order * is_marked

    failures = failures_of(Comparison(replace(problem, call=flawed), setting), 200, 3)
    modes = {0: ["value"], 1: ["forward", "reverse"], 2: ["forward", "reverse"], 3: ["reverse"]}
    assert [x.partition(" are wrong; entry 18 ")[0] for x in failures] == [
        f"{mode} {order}: 1 of 200" for mode in modes[order]
    ]
