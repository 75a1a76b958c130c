import os
import random
import struct
from pathlib import Path

import gauge_files as files
import pytest
import torch
from loading import field, refused

import torch_chexp as ch

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data" / "files"
# The format, extents, N, precision, plaquette and charge that an independent reader finds.
PUBLIC = {
    "toolbox.nersc": ("nersc", (8, 8, 8, 4), 3, 64, 0.5038664469, -0.5011871833),
    "qdp_two_rows.nersc": ("nersc", (4, 4, 4, 8), 3, 32, 0.9947649488, 0.0000426903),
    "cps_little_endian.nersc": ("nersc", (4, 8, 8, 8), 3, 64, 0.5117691900, 0.3895796656),
    "glu_su2.nersc": ("nersc", (4, 4, 4, 8), 2, 64, 0.4311890105, 0.0907250483),
    "qlua.ildg": ("ildg", (4, 4, 4, 8), 3, 64, 0.9947649489, 0.0000426903),
    "milc.ildg": ("ildg", (4, 4, 4, 4), 3, 32, 0.5948501589, -0.0307369086),
    "milc.scidac": ("scidac", (4, 4, 4, 4), 3, 32, 0.5948501589, -0.0307369086),
    "little_endian.milc": ("milc", (4, 4, 4, 4), 3, 32, 0.5948501589, -0.0307369086),
    "big_endian.milc": ("milc", (4, 4, 4, 8), 3, 32, 0.5690557244, 0.0955428804),
    "quda_signs.scidac": ("scidac", (8, 8, 8, 4), 3, 64, 0.3116375490, 0.3534029634),
    "julia_su4.ildg": ("ildg", (4, 4, 4, 4), 4, 64, 0.3402410450, -0.0531372849),
    "periodic.openqcd": ("openqcd", (8, 8, 8, 8), 3, 64, 0.0016696811, 0.1365443611),
}


@pytest.fixture
def written(tmp_path):
    def write(data):
        (tmp_path / "field").write_bytes(data)
        return tmp_path / "field"

    return write


@pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")
@pytest.mark.parametrize("name", PUBLIC)
def test_public_files(name):
    format, extents, n, precision, plaquette, charge = PUBLIC[name]
    given = {"extents": extents} if name.startswith("julia") else {}
    described = ch.io.info(SHARED / name, **given)
    assert list(described.values())[:4] == [format, extents, n, precision]
    assert ch.io.load(SHARED / name, **given).dtype.itemsize == precision // 4
    U = ch.io.load(SHARED / name, dtype=torch.complex128, **given)
    assert U.shape == (*extents, 4, n, n) and U.is_contiguous() and U.data_ptr() % 16 == 0
    assert abs(ch.lattice.plaquette(U) - plaquette) < 1e-10
    assert abs(ch.lattice.topological_charge(U) - charge) < 1e-10


# With N and whether the links come back bit for bit.
VARIANTS = {
    "nersc": (files.nersc, 3, True),
    "nersc little": (lambda U: files.nersc(U, "<c16", separator="=", newline="\r\n"), 3, True),
    "nersc single": (lambda U: files.nersc(U, ">c8", PLAQUETTE=files.plaquette(U)), 3, False),
    "nersc two rows": (lambda U: files.nersc(U, rows=2), 3, False),
    "nersc one row": (lambda U: files.nersc(U, rows=1), 2, False),
    "nersc three rows of four": (lambda U: files.nersc(U, "<c8", rows=3), 4, False),
    "nersc two rows of two": (lambda U: files.nersc(U, DATATYPE="4D_SU2_GAUGE"), 2, True),
    "nersc called SU3": (lambda U: files.nersc(U, DATATYPE="4D_SU3_GAUGE_3x3"), 4, True),
    "nersc short, called SU3": (lambda U: files.nersc(U, DATATYPE="4D_SU3_GAUGE"), 2, True),
    "nersc no order": (lambda U: files.nersc(U, "<c16", FLOATING_POINT="IEEE64"), 3, True),
    "nersc no numbers": (lambda U: files.nersc(U, rows=2, FLOATING_POINT=None), 3, False),
    "nersc no checks": (lambda U: files.nersc(U, CHECKSUM=None, PLAQUETTE=None), 3, True),
    "nersc long header": (lambda U: files.nersc(U, NOTE="a = END_HEADER " * 999), 3, True),
    "nersc made in single": (
        lambda U: files.nersc(U.cfloat(), PLAQUETTE=files.plaquette(U) + 1e-7),
        3,
        False,
    ),
    "milc little": (files.milc, 3, False),
    "milc big": (lambda U: files.milc(U, ">"), 3, False),
    "milc no checksum": (lambda U: files.milc(U)[:88] + bytes(8) + files.milc(U)[96:], 3, False),
    "openqcd": (files.openqcd, 3, True),
    "ildg": (lambda U: files.lime(*files.ildg_records(U)), 5, True),
    "ildg single": (lambda U: files.lime(*files.ildg_records(U, ">c8")[:2]), 3, False),
    "ildg two rows": (lambda U: files.lime(*files.ildg_records(U, rows=2)), 3, False),
    "ildg among others": (
        lambda U: files.lime(
            ("other-binary-data", b"1"),
            files.scidac_checksum([b"1"]),
            ("long-xml", b"x" * (2 << 20)),
            *files.ildg_records(U)[:2],
            *files.ildg_records(-U),
        ),
        2,
        True,
    ),
    "scidac": (lambda U: files.lime(*files.scidac_records(U)), 2, True),
    "scidac single": (lambda U: files.lime(*files.scidac_records(U, ">c8")), 3, False),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants(name, written):
    write, n, is_exact = VARIANTS[name]
    U = field(n)
    path = written(write(U))
    found, described = ch.io.load(path), ch.io.info(path)
    assert (described["format"], described["N"]) == (name.split()[0], n)
    assert found.shape == U.shape and found.dtype.itemsize == described["precision"] // 4
    is_single = found.dtype == torch.complex64 or "single" in name
    assert (found - U).abs().max() <= (0 if is_exact else 2e-7 if is_single else 1e-14)
    assert torch.equal(ch.io.load(path, dtype=torch.complex64), found.cfloat())


@pytest.mark.parametrize("name", ["nersc", "milc big", "openqcd", "ildg single", "scidac"])
def test_many_chunks_with_signs_and_zero_links(name, written):
    U = field(VARIANTS[name][1], (6, 4, 14, 8))  # more than 3 x 899 sites, and 1 MB
    U[:, :, :, -1, 3] = 0
    U[:, :, -1, :, 2] *= -1
    found = ch.io.load(written(VARIANTS[name][0](U)))
    assert torch.equal(found, U.to(found.dtype))


def test_links_alone_need_their_extents(written):
    U = field(4)
    for number in ">c8", ">c16":
        path = written(files.lime(files.ildg_records(U, number)[1]))
        found = ch.io.load(path, extents=torch.tensor(U.shape[:4]))
        assert torch.equal(found, U.to(found.dtype)) and found.dtype.itemsize == int(number[2:])
    refused(path, "pass extents")
    # These fit the length, with single precision and with N = 2.
    for extents in (4, 4, 6, 2), (4, 8, 6, 2), (2, 4, 6, 3):
        refused(path, "no unitary links", extents=extents)
    refused(written(files.milc(field())), "leave out `extents`", extents=(4, 2, 6, 2))


def test_the_plaquette_holds_to_its_last_digit(written):
    U = field()
    for digits in 4, 7, 11:
        value = round(files.plaquette(U), digits)
        assert torch.equal(ch.io.load(written(files.nersc(U, PLAQUETTE=f"{value:.{digits}f}"))), U)
        for wrong in value - 2 * 0.1**digits, value + 2 * 0.1**digits:
            path = written(files.nersc(U, PLAQUETTE=f"{wrong:.{digits}f}"))
            refused(path, "plaquette")
    assert torch.equal(ch.io.load(path, check=False), U)
    refused(written(files.nersc(U, DIMENSION_1=4, DIMENSION_2=2)), "plaquette")
    other_layout = files.openqcd(U)[:24] + b"".join(files.sites(U, "<c16"))
    refused(written(other_layout), "DDalphaAMG")


@pytest.mark.parametrize("name", ["nersc", "milc big", "ildg", "scidac"])
def test_a_changed_bit_fails_the_checksum(name, written):
    data = bytearray(VARIANTS[name][0](field()))
    data[len(data) // 2] ^= 1
    refused(written(data), "checksum is")
    assert ch.io.load(written(data), check=False).shape == (2, 4, 6, 2, 4, 3, 3)


def test_a_changed_first_link_does_not_widen_the_tolerance(written):
    data = files.openqcd(field())
    for factor in 1 + 1e-6, 1e100:
        changed = struct.pack("<d", factor * struct.unpack_from("<d", data, 24)[0])
        refused(written(data[:24] + changed + data[32:]), "plaquette")


def test_other_refusals(written, tmp_path):
    U, huge = field(), 999_999_998
    format, links, _ = files.ildg_records(U)
    for data, cause in [
        (b"", "none of the formats"),
        (b"\x1f\x8b" + bytes(99), "none of the formats"),
        (b"BEGIN_HEADER\n" + b" " * (2 << 20), "no END_HEADER"),
        (files.nersc(U, DIMENSION_1=huge, DIMENSION_2=huge), "needs"),
        (files.nersc(U, DIMENSION_3=0), "positive"),
        (files.nersc(U, DIMENSION_4=None), "DIMENSION_4 is missing"),
        (files.nersc(U, DATATYPE="4D_WILSON_FERMION"), "WILSON_FERMION"),
        (files.nersc(U, NOTE="\nDIMENSION_1 = 4"), "two values"),
        (files.nersc(U) + b"x", "needs"),
        (
            files.nersc(U, CHECKSUM=None, PLAQUETTE=None)[: -U.nbytes * 5 // 9],
            "truncated",
        ),  # as N = 2
        (struct.pack("<5i", 20103, *[huge] * 4) + bytes(99), "needs"),
        (struct.pack("<i", 59354), "before version 5"),
        (files.milc(U)[:84] + b"\1" + files.milc(U)[85:], "save_serial"),
        (files.openqcd(U)[:-8], "truncated"),
        (files.lime(format), "no record of links"),
        (files.lime(("ildg-format", format[1] + " " * (1 << 20)), links), "limit"),
        (files.lime(*[("x", "")] * 5000), "more than 4096 records"),
        (files.lime((format[0], format[1].replace("su3gauge", "sp4gauge")), links), "sp4gauge"),
        (files.lime(files.scidac_records(U.transpose(0, 1))[0], format, links), "extents"),
        (files.lime(*files.ildg_records(U / 0)[:2]), "not finite"),
    ]:
        refused(written(data), cause)
    os.mkfifo(tmp_path / "pipe")
    for path in tmp_path, tmp_path / "pipe":
        refused(path, "no regular file")
    with pytest.raises(FileNotFoundError, match="absent"):
        ch.io.load(tmp_path / "absent")
    path = written(files.nersc(U))
    for options, error in [
        ({"dtype": torch.float64}, TypeError),
        ({"extents": 4}, ch.DomainError),
        ({"extents": (2.0, 4, 6, 2)}, TypeError),
        ({"placements": []}, ch.DomainError),
    ]:
        with pytest.raises(error, match=r"io\.load: "):
            ch.io.load(path, **options)
    with pytest.raises(TypeError, match="path is int"):
        ch.io.info(0)


@pytest.mark.parametrize(
    "name", ["nersc", "nersc two rows", "milc big", "openqcd", "ildg", "scidac"]
)
def test_a_mutated_file_is_refused_or_right(name, written):
    original = VARIANTS[name][0](field(extents=(2, 2, 4, 2)))
    U, draw, refusals = ch.io.load(written(original)), random.Random(name), 0
    text = (
        24 if name == "openqcd" else 96 if "milc" in name else 700 if "nersc" not in name else 200
    )
    for _ in range(400):
        data = bytearray(original)
        at = draw.choice(
            [draw.randrange(text)] * 3 + [draw.randrange(len(data)), -draw.randrange(1, 240)]
        )
        kind = draw.randrange(5)
        if kind == 0:
            data[at] ^= 1 << draw.randrange(8)
        elif kind == 1:
            data[at] = draw.choice(b"0123456789\0\xff\n<>= -")
        elif kind == 2:
            data[at:at] = draw.choice([b"9" * 5000, b"<!--", b"\n", draw.randbytes(8)])
        else:
            del data[at : None if kind == 3 else at + draw.randrange(1, 9)]
        try:
            found = ch.io.load(written(data))
        except ch.DomainError as error:
            refusals += 1
            assert len(str(error)) < 500
            continue
        # The plaquette, openQCD's only check, cannot see the last digits.
        assert found.shape == U.shape and (found - U).abs().max() <= 1e-7 * (name == "openqcd")
    assert refusals > 200
