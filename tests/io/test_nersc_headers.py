"""NERSC's header as other codes and editors leave it."""

import re

import gauge_files as files
import pytest
from loading import SMALL, assert_loads, assert_refused, assert_verified, field, file_of

import torch_chexp as ch

EDITS = {
    "lower case": str.lower,
    "title case": str.title,
    "CRLF": lambda x: x.replace("\n", "\r\n"),
    "CR": lambda x: x.replace("\n", "\r"),
    "blank lines": lambda x: "\n" * 100 + x.replace("\n", "\n\n"),
    "blank lines with CRLF": lambda x: x.replace("\n", "\r\n\r\n"),
    "no last newline": str.rstrip,
    "byte order mark": lambda x: "\ufeff" + x,
    "title": lambda x: "# ensemble A40\n" + x,
    "tabs": lambda x: x.replace(" = ", "\t=\t").replace("\n", " \t\n  ").rstrip(" "),
    "no-break spaces": lambda x: x.replace(" ", "\xa0"),
    "colons": lambda x: x.replace(" = ", ": "),
    "quotes": lambda x: re.sub("= (.*)", r'= "\1"', x),
    "comments": lambda x: re.sub("(= .*)", r"\1  # a = b\n# CHECKSUM = 1", x),
    "reversed": lambda x: "\n".join(["BEGIN_HEADER", *x.split("\n")[-3:0:-1], "END_HEADER\n"]),
    "repeated": lambda x: re.sub("(.* = .*\n)", r"\1\1", x),
    "decimal comma": lambda x: x.replace(".", ","),
    "Fortran": lambda x: re.sub("(PLAQUETTE.*)", r"\1D+00", x),
    "spelled order": lambda x: x.replace("64BIG", "64_BIG_ENDIAN"),
    "entries of the writer": lambda x: x.replace("END_", "plaquette = 7\nchecksum = md5\nEND_"),
}


@pytest.mark.parametrize("name", EDITS)
def test_spellings(name):
    U = field(3, SMALL)
    data = files.nersc(U)
    header, links = data[: -U.nbytes].decode(), data[-U.nbytes :]
    for padding in b"", b"\n":
        assert_verified(EDITS[name](header).encode() + links + padding, U)
    wrong = re.sub("PLAQUETTE.*", "PLAQUETTE = 0.500", header)
    assert_refused(EDITS[name](wrong).encode() + links, "plaquette")


@pytest.mark.parametrize("newline", ["\n", "\r", "\r\n"])
def test_links_that_begin_or_end_like_a_blank(newline):
    U = field(3, SMALL).cfloat().cdouble()  # its low bytes are zero
    for blanks in b"\n", b" ", b"\r\n":
        U.numpy().view("u1").reshape(-1)[: len(blanks)] = list(blanks)
        for links, padding in (U, b""), (U, b"\n"), (U, b"\r\n"):
            data = files.nersc(links, "<c16", newline=newline, CHECKSUM=None, PLAQUETTE=None)
            assert_loads(data + padding, links)


def test_spellings_of_the_checksum():
    U = field(3, SMALL)
    while (total := sum(files.words(b"".join(files.sites(U, ">c16")), ">"))) % 2**32 < 2**31:
        U = field(3, SMALL)
    word = total % 2**32
    hexadecimal = f"{word:#x}", f"{word:#X}", f"{word:016X}", f"ffffffff{word:x}", f"{total:x}"
    for text in *hexadecimal, word, word - 2**32:
        assert_verified(files.nersc(U, CHECKSUM=text), U)
    data = files.nersc(U, CHECKSUM="12 34")
    assert_refused(data, "cannot be read.*check=False")
    with file_of(data) as path:
        assert ch.io.info(path)["header"]["CHECKSUM"] == "12 34"
        assert ch.io.load(path, check=False).equal(U)


def test_zero_and_placeholders_state_nothing():
    U = field(3, SMALL)
    for text in "0", "00000000", "0x0", "", "none", "N/A":
        assert_loads(files.nersc(U, CHECKSUM=text), U)
        assert_refused(files.nersc(U, CHECKSUM=text, PLAQUETTE="0.500"), "plaquette")
    for text in "0", "0.0000000000", "-0.000e+00", "", "nan":
        assert_verified(files.nersc(U, PLAQUETTE=text), U)


def test_missing_extents_can_be_passed():
    data = files.nersc(U := field(), DIMENSION_2=None)
    assert_refused(data, "DIMENSION_2 is missing; pass extents")
    assert_loads(data, U, extents=U.shape[:4])


def test_latin_1():
    data = files.nersc(U := field(3, SMALL), CREATOR="L?scher").replace(b"L?s", b"L\xfcs", 1)
    assert assert_loads(data, U)["header"]["CREATOR"] == "Lüscher"


@pytest.mark.parametrize("datatype", ["4D_WILSON_FERMION", "4D_U1_GAUGE", "4D_SU1_GAUGE"])
def test_other_fields(datatype):
    assert_refused(files.nersc(field(3, SMALL), DATATYPE=datatype), "not the links")
