"""CUDA graphs get the operators that never synchronise with the host, and no others."""

import pytest
import torch
from catalogue import close, every_function, matrices, real_view
from recording import Recorder
from torch._dynamo.backends.common import aot_autograd

import torch_chexp as ch
from torch_chexp._runtime import native
from torch_chexp._runtime.operators import OPERATORS

# On a GPU these read a result back. The decompositions do so to check their status.
WAITING = {"_local_scalar_dense", "nonzero", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
KERNELS = {overload: operator.kernel for operator in OPERATORS for overload in operator.overloads}

TAG = getattr(torch.Tag, "cudagraph_unsafe", None)
needs_the_tag = pytest.mark.skipif(TAG is None, reason="this torch has no such tag")


def is_tagged(operator):
    return TAG in getattr(operator, "tags", ())


def synchronises(operator, args):
    if operator not in KERNELS:
        return operator.overloadpacket.__name__ in WAITING
    with torch.no_grad(), Recorder() as recorder:
        KERNELS[operator](*args)
    return any(synchronises(*call) for call in recorder.calls)


@needs_the_tag
@every_function
def test_the_tags_are_true(f, path):
    x = f.sample(2)
    with Recorder() as recorder:
        f.call(x)
        y = real_view(f.call(x.requires_grad_()))
        (gradient,) = torch.autograd.grad(y.square().sum(), x, create_graph=True)
        torch.autograd.grad(real_view(gradient).square().sum(), x)
    for operator, args in recorder.calls:
        if "one_link" in operator.name() and path == "portable":
            continue  # synchronises for its copy to the CPU, which a CPU tensor does not need
        if operator in KERNELS:
            assert synchronises(operator, args) == is_tagged(operator), operator


@pytest.mark.parametrize(
    "function", [ch.logm_su, ch.su.project_group, ch.sqrtm, ch.inv_sqrtm, ch.one_link_mean]
)
def test_without_the_check_nothing_synchronises(function):
    x = torch.eye(3, dtype=torch.complex128).requires_grad_()
    with Recorder() as recorder:
        torch.autograd.grad(function(x, check=False), x, x)
    assert len([call for call in recorder.calls if call[0] in KERNELS]) > 1
    assert not any(is_tagged(call[0]) or synchronises(*call) for call in recorder.calls)


def tagged_in_graphs(function, *inputs, **options):
    """Whether each forward and backward graph that the compiler gets holds a tagged operator."""
    found = []

    def compiler(graph, _):
        found.append(any(is_tagged(node.target) for node in graph.graph.nodes))
        return lambda *args: graph(*args)

    torch.compiler.reset()
    backend = aot_autograd(fw_compiler=compiler)
    compiled = torch.compile(function, backend=backend, fullgraph=True, **options)
    for x in inputs:
        result = compiled(x.requires_grad_())
        result.backward(result.detach())
    return found


@needs_the_tag
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Your compiler for AOTAutograd")
def test_what_the_compiler_sees():
    small, large = matrices(5), matrices(5, native.MAX_CPU_SIZE + 1)
    U = ch.expm_su(small)
    assert tagged_in_graphs(ch.expm, small, large, dynamic=True) == [False, False, True, True]
    assert tagged_in_graphs(torch.vmap(ch.expm_su), small) == [False, False]
    assert tagged_in_graphs(ch.logm_su, U) == [True, False]
    assert tagged_in_graphs(lambda U: ch.logm_su(U, check=False), U) == [False, False]
    # As a stored program calls them.
    assert tagged_in_graphs(lambda A: torch.ops.torch_chexp.expm(A), large) == [True, True]
    assert tagged_in_graphs(lambda U: torch.ops.torch_chexp.logm_su(U, False), U) == [False, False]


def test_the_axis_of_vmap_is_not_taken_for_the_size():
    A = matrices(native.MAX_CPU_SIZE + 1).movedim(0, -1)
    with torch.inference_mode(), Recorder() as recorder:
        torch.vmap(ch.expm, in_dims=-1)(A.clone())
    assert [call[0] for call in recorder.calls if call[0] in KERNELS] == [
        torch.ops.torch_chexp.expm.default
    ]


@pytest.mark.slow
def test_an_exported_program_serves_every_size():
    size = torch.export.Dim("size")
    program = torch.export.export(
        ch.nn.Expm(), (matrices(2),), dynamic_shapes=({1: size, 2: size},)
    )
    assert "torch_chexp.expm.default" in program.graph_module.code
    large = matrices(2, native.MAX_CPU_SIZE + 1)
    for stored in (program, program.run_decompositions()):
        close(stored.module()(large), torch.linalg.matrix_exp(large))
