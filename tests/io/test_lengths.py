"""Padding, and headers that leave the storage open or contradict the data."""

import random
import struct
from itertools import product

import gauge_files as files
import pytest
import torch
from loading import SMALL, assert_loads, assert_refused, assert_verified, field, file_of

import torch_chexp as ch

UNCHECKED = {"CHECKSUM": None, "PLAQUETTE": None}
WRITERS = files.WRITERS | {"old milc": files.old_milc, "milc of 1996": files.milc_of_1996}


def cold(n):
    return torch.eye(n, dtype=torch.complex128).repeat(*SMALL, 4, 1, 1)


@pytest.mark.parametrize("name", WRITERS)
def test_padding_is_ignored_and_other_bytes_are_not(name):
    U = field(3, SMALL)
    for links in U, cold(3), 3 * U:
        data = WRITERS[name](links)
        # The last three make the length that of other precisions and groups.
        zeros = 1, 7, 144, -len(data) % 4096, 70000, U.nbytes, U.nbytes // 2, U.nbytes * 7 // 9
        for padding in b"\n", b"\r\n", b" \n\n", b"\x1a", b"\n" + bytes(9), *map(bytes, zeros):
            assert_loads(data + padding, links)
    data = WRITERS[name](U)
    for rest in b"x", b"\n# copied today\n", bytes(5000) + b"\1":
        assert_refused(data + rest, "no.* padding")
    if name in ("nersc", "ildg", "scidac", "milc"):
        assert_verified(data + b"\n", U)


@pytest.mark.parametrize("n", [2, 3, 4, 6])
def test_nersc_with_an_open_byte_order_or_precision(n):
    for U, number, rows in product(
        (field(n, SMALL), cold(n)), (">c16", "<c16", ">c8", "<c8"), (None, n - 1)
    ):
        for numbers in None, f"IEEE{4 * int(number[2:])}":
            data = files.nersc(U, number, rows, FLOATING_POINT=numbers, **UNCHECKED)
            assert assert_loads(data, U)["precision"] == 4 * int(number[2:])
            assert_loads(data + b"\n", U)
        for label in None, "4D_SU3_GAUGE", f"4D_SU{n}_GAUGE":
            assert_loads(files.nersc(U, number, rows, FLOATING_POINT=None, DATATYPE=label), U)


@pytest.mark.parametrize("number", [">c16", "<c16", ">c8", "<c8"])
def test_open_storage_of_links_that_are_not_all_unitary(number):
    U = field(2)
    opened = U.clone()
    opened[:, :, :, 0] = 0
    for links in 3 * U, 0.01 * U, opened:
        assert_loads(files.nersc(links, number, FLOATING_POINT=None, **UNCHECKED), links)
    assert_verified(files.nersc(U, number, FLOATING_POINT=None), U)
    # Two rows in single precision have the length of one in double.
    assert_loads(files.nersc(3 * U, number, FLOATING_POINT=None, DATATYPE="4D_SU2_GAUGE"), 3 * U)


@pytest.mark.parametrize("format", ["nersc", "ildg", "openqcd"])
def test_saved_numbers_of_any_size_come_back(format, tmp_path):
    for scale in 0, 1e-30, 1e-15, 1e5, 1e20:
        ch.io.save(tmp_path / "field", links := scale * cold(3), format=format)
        for padding in b"", b"\n":
            assert_loads((tmp_path / "field").read_bytes() + padding, links)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_lime_with_an_open_byte_order_or_precision(n):
    U = field(n, SMALL)
    for number in ">c16", "<c16", ">c8", "<c8":
        for left_out in {}, {"precision": None}, {"colors": None}, {"precision": "", "colors": 0}:
            assert_verified(files.lime(*files.scidac_records(U, number, **left_out)), U)
        assert_verified(files.lime(*files.ildg_records(3 * U, number)), 3 * U)
        assert_loads(files.lime(files.ildg_records(U, number)[1]), U, extents=SMALL)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("checks", [{}, UNCHECKED])
def test_a_header_that_contradicts_the_data(n, checks):
    U = field(n, SMALL)
    for changes, cause in [
        ({"FLOATING_POINT": "IEEE64LITTLE"}, "unitary as .* 64-bit big-endian"),
        ({"FLOATING_POINT": "IEEE32BIG"}, "unitary as .* 64-bit big-endian"),
        ({"DATATYPE": "4D_SU4_GAUGE_4x4"}, f"unitary as {n} x {n}"),
        ({"DIMENSION_3": 2}, "header"),
        ({"DIMENSION_3": 8}, "header"),
        ({"DIMENSION_3": "four"}, "no whole number"),
        ({"FLOATING_POINT": "TIDSP32"}, "TIDSP32"),
    ]:
        assert_refused(files.nersc(U, **changes, **checks), cause)
    assert_refused(files.nersc(U, PLAQUETTE=0.5), "checksum holds")


def test_garbage_without_a_checksum_is_refused():
    U = field(3, SMALL)
    noise = random.Random(0).randbytes(U.nbytes)
    for numbers in "IEEE64", "IEEE64BIG":
        header = files.nersc(U, FLOATING_POINT=numbers, **UNCHECKED)[: -U.nbytes]
        assert_refused(header + noise, "too large or small")
    # The zero that this pushes past the end looks like padding.
    data = files.nersc(U.cfloat(), **UNCHECKED)
    assert_refused(data[:-3000] + b"\r" + data[-3000:], "too large or small")
    assert_refused(data[: -U.nbytes] + data[1 - U.nbytes :], "truncated")
    with file_of(header + noise) as path:
        assert ch.io.load(path, check=False).shape == U.shape


@pytest.mark.parametrize("order", "<>")
def test_milc_before_version_5(order):
    U = field()
    assert assert_loads(files.old_milc(U, order), U)["header"] == {"c1": "6", "c2": "0.0125"}
    assert assert_loads(files.old_milc(U, ">", "q"), U)["format"] == "milc"
    assert assert_loads(files.milc_of_1996(U, order), U)["header"] == {"description": "Wilson"}
    for write in files.old_milc, files.milc_of_1996:
        assert_refused(write(U, order)[:-5], "truncated")


def test_openqcd_without_a_plaquette():
    data = files.openqcd(U := field())
    assert_loads(data[:16] + bytes(8) + data[24:], U)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"BZh91AY", "not by gzip"),
        (bytes(257) + b"ustar", "tar archive"),
        (b"\x93NUMPY\1\0", "numpy.load"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\n<!DOCTYPE html>", "web page"),
        (struct.pack("<5i", 12781, 2, 2, 2, 2), "propagator"),
        (struct.pack("<4id", 2, 2, 2, 2, 384.0) + b"\1" * 16 * 192, "spinor.*not the links"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_other_files_are_named(data, cause):
    assert_refused(data, cause)
