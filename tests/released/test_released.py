"""What users have stored must keep opening. Add to these lists; never change an entry."""

import gzip
import io
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from catalogue import close
from public import public_names
from write import constrained, layers
from write_lattice import FORMATS, Model, with_gradient

import torch_chexp as ch
from torch_chexp._runtime.operators import OPERATORS

STORED = Path(__file__).with_name("version_1")
WITH_LATTICES = Path(__file__).with_name("version_2")
PUBLIC_NAMES = {STORED: 35, WITH_LATTICES: 57}
reads_programs = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="torch reads no program of a later release"
)


def test_operators_keep_their_schemas():
    released = Path(__file__).with_name("operators.txt").read_text().splitlines()
    schemas = {str(overload._schema) for operator in OPERATORS for overload in operator.overloads}
    assert schemas == set(released)


@pytest.mark.parametrize("module", [ch.nn.StoutSmear, ch.nn.StoutCoupling])
def test_stored_stout_layers_load(module):
    layer = module()
    layer.load_state_dict({"rho": torch.tensor(0.125, dtype=torch.float64)})
    assert layer.rho.item() == 0.125


def test_a_stored_special_unitary_weight_keeps_its_meaning():
    layer = ch.nn.special_unitary(torch.nn.Linear(2, 2, bias=False, dtype=torch.complex128))
    base, original = torch.tensor([[[0, 1], [-1, 0]], [[1j, 0], [0, -1j]]], dtype=torch.complex128)
    layer.load_state_dict(
        {"parametrizations.weight.original": original, "parametrizations.weight.0.base": base}
    )
    torch.testing.assert_close(layer.weight, base * original.diagonal().exp())


@pytest.fixture(params=PUBLIC_NAMES, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def values(folder):
    return torch.load(folder / "values.pt")


def check_model(model, values):
    for result, expected in zip(model(values["A"]), values["output"], strict=True):
        close(result, expected, 1e-13)


def test_a_stored_state_dict(folder, values):
    state, model, linear = torch.load(folder / "state.pt"), layers(), constrained()
    model.load_state_dict(state["model"])
    linear.load_state_dict(state["linear"])
    check_model(model, values)
    close(linear.weight, values["weight"], 1e-14)


def test_a_stored_model(folder, values):
    stored = torch.load(folder / "model.pt", weights_only=False)
    model, A = stored["model"], values["A"]
    check_model(model, values)
    close(stored["weight"](), values["weight"], 1e-14)
    close(model.basis.matrix(model.basis.power(3)), A @ A @ A)
    assert len(model.public) == PUBLIC_NAMES[folder]
    assert model.public.items() <= public_names().items()
    for error, message in zip(model.errors, ["not in SU", "diverges"], strict=True):
        assert isinstance(error, ch.DomainError) and message in str(error)


@pytest.mark.slow
def test_a_stored_model_imports_the_package_itself():
    program = (
        "import sys, torch; print(torch.load(sys.argv[1], weights_only=False)[0](torch.ones(1, 1)))"
    )
    command = [sys.executable, "-c", program, STORED / "plain.pt"]
    assert "2.718" in subprocess.check_output(command, text=True)


def test_the_restricted_loader_takes_what_was_allowed_and_no_more(folder):
    with torch.serialization.safe_globals([ch.CayleyHamilton, ch.nn.Expm]):
        with pytest.raises(pickle.UnpicklingError, match=r"torch_chexp\.expm"):
            torch.load(folder / "plain.pt", weights_only=True)
        with torch.serialization.safe_globals([ch.expm]):
            function, basis, _ = torch.load(folder / "plain.pt", weights_only=True)
    assert function is ch.expm and type(basis) is ch.CayleyHamilton


@pytest.mark.slow
@reads_programs
def test_a_stored_program(folder, values):
    check_model(torch.export.load(folder / "program.pt2").module(), values)


@pytest.fixture
def of_lattices():
    return torch.load(WITH_LATTICES / "lattice.pt", weights_only=False)


def check_lattice_model(model, stored):
    for result, expected in zip(with_gradient(model, stored["U"]), stored["results"], strict=True):
        close(result, expected, 1e-12)


def test_stored_layers_of_paths(of_lattices):
    from_state, from_pickles = Model(), Model()
    from_state.load_state_dict(of_lattices["state"])
    for name, layer in of_lattices["layers"].items():
        setattr(from_pickles, name, layer)
    for model in from_state, from_pickles:
        check_lattice_model(model, of_lattices)


@pytest.mark.slow
@reads_programs
def test_a_stored_program_with_plans(of_lattices, path):
    with gzip.open(WITH_LATTICES / "lattice.pt2.gz") as file:
        program = torch.export.load(io.BytesIO(file.read()))
    check_lattice_model(program.module(), of_lattices)


@pytest.mark.parametrize("name", FORMATS)
def test_stored_gauge_files(name, of_lattices):
    file = WITH_LATTICES / f"field.{name}"
    found = ch.io.load(file, dtype=torch.complex128)
    assert found.equal(
        of_lattices["V"].to(torch.complex64 if name == "milc" else found.dtype).to(found)
    )
    assert ch.io.info(file)["header"].get("ENSEMBLE_ID") == (
        "stored" if name in FORMATS[:2] else None
    )


def test_new_pickles_name_public_paths():
    for path, member in public_names().items():
        assert pickle.dumps(member, 0).split()[:2] == f"c{path}".encode().rsplit(b".", 1)

    stored = torch.load(STORED / "model.pt", weights_only=False)
    again = io.BytesIO()
    torch.save(stored, again)
    again.seek(0)
    assert "torch_chexp._" not in repr(torch.serialization.get_unsafe_globals_in_checkpoint(again))
