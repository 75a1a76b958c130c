import os
import re
import stat
import zlib
from unittest import mock
from xml.etree import ElementTree

import gauge_files as files
import numpy as np
import pytest
import torch
from loading import field

import torch_chexp as ch

FORMATS = ["nersc", "ildg", "scidac", "milc", "openqcd"]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "field"


@pytest.mark.parametrize("extents", [(2, 4, 6, 2), (6, 4, 14, 8)])
def test_the_bytes_are_those_of_the_descriptions(extents, file):
    U = field(3, extents)
    ch.io.save(file, U, format="nersc")
    ours, theirs = (x.split(b"END_HEADER\n") for x in (file.read_bytes(), files.nersc(U)))
    assert ours[1] == theirs[1]
    ours, theirs = (dict(re.findall(r"(\w+) = (.*)", x[0].decode())) for x in (ours, theirs))
    assert int(ours["CHECKSUM"], 16) == int(theirs.pop("CHECKSUM"), 16)
    assert abs(float(ours["PLAQUETTE"]) - float(theirs.pop("PLAQUETTE"))) < 1e-10
    assert abs(float(ours["LINK_TRACE"]) - U.diagonal(0, -2, -1).real.mean()) < 1e-13
    assert theirs.items() <= ours.items()

    ch.io.save(file, U.cfloat(), format="milc")
    ours, theirs = file.read_bytes(), files.milc(U)
    assert ours[:20] == theirs[:20] and ours[84:] == theirs[84:]

    ch.io.save(file, U, format="openqcd")
    ours, theirs = file.read_bytes(), files.openqcd(U)
    assert ours[:16] == theirs[:16] and ours[24:] == theirs[24:]
    assert abs(np.frombuffer(ours[16:24], "<f8")[0] - 3 * files.plaquette(U)) < 1e-15


@pytest.mark.slow
def test_another_library_reads_them(file):
    # Importing it changes how numpy reports errors.
    with np.errstate(**np.geterr()):
        from latqcdtools.interfaces.confReader import ILDGReader, NERSCReader

        for dtype in torch.complex64, torch.complex128:
            U = ch.expm_su(field(3, (2, 2, 2, 4))).to(dtype)
            for format, reader in ("nersc", NERSCReader), ("ildg", ILDGReader):
                ch.io.save(file, U, format=format, header={"note": "</entry><lx>1</lx> &"})
                # NERSC's reader checks the plaquette and the trace of the links.
                theirs = np.asarray(reader(Ns=2, Nt=4, nproc=1).readConf(str(file)).field)
                assert np.array_equal(theirs.transpose(3, 2, 1, 0, 4, 5, 6), U.numpy())


def test_the_xml_of_ildg(file):
    U = field(3, (6, 4, 14, 8))
    ch.io.save(file, U, format="ildg", header={"note": "</entry><lx>1</lx> &"})
    texts = ch.io.info(file)["header"]
    sums = [int(x.text, 16) for x in ElementTree.fromstring(texts["scidac-checksum"])[1:]]
    assert sums == files.rotating_sums(map(zlib.crc32, files.sites(U, ">c16")))
    assert ElementTree.fromstring(texts["scidac-record-xml"])[0].text == "</entry><lx>1</lx> &"


@pytest.mark.parametrize("format", FORMATS)
def test_views_signs_and_zeros_come_back(format, file, path):
    U = field().cfloat()
    U[:, :, :, -1, 3], U[0] = 0, -U[0]
    cold = torch.eye(3, dtype=U.dtype).expand(U.shape)
    for view in U.mH, U.transpose(0, 2), U.clone().requires_grad_(), cold, 3 * U, 10.1 * cold:
        ch.io.save(file, view, format=format)
        assert torch.equal(ch.io.load(file, dtype=U.dtype), view)
    ch.io.save(file, U.movedim(4, 0), format=format, link_dim=0)
    assert torch.equal(ch.io.load(file, dtype=U.dtype), U)
    assert os.listdir(file.parent) == [file.name]


@pytest.mark.parametrize("format", ["nersc", "ildg"])
def test_any_group_and_header(format, file):
    header = {"ENSEMBLE_ID": 'β = 6 <&> "é" &lt;', "SEQUENCE_NUMBER": 7, "DIMENSION_1": "9"}
    for n, extents in (2, (1, 3, 5, 2)), (7, (1, 1, 1, 1)), (33, (1, 2, 1, 1)):
        U = field(n, extents)
        ch.io.save(file, U, format=format, header=header)
        assert torch.equal(ch.io.load(file), U)
        header = ch.io.info(file)["header"]
        assert (header["ENSEMBLE_ID"], header["SEQUENCE_NUMBER"]) == ('β = 6 <&> "é" &lt;', "7")


def test_ildg_keeps_lines(file):
    ch.io.save(
        file, field(), format="ildg", header={"a\n": " b\r\n\tc ", "ildg-data-lfn": "lfn://x"}
    )
    assert {"a\n": " b\r\n\tc ", "ildg-data-lfn": "lfn://x"}.items() < ch.io.info(file)[
        "header"
    ].items()


def test_milc_warns_that_it_rounds(file):
    U = field()
    with pytest.warns(UserWarning, match="single precision"):
        ch.io.save(file, U, format="milc")
    assert torch.equal(ch.io.load(file), U.cfloat())


def test_a_refusal_or_failure_leaves_the_old_file(file):
    U, spoilt = field(), field()
    spoilt[-1, -1, -1, -1, 0, 0, 0] = torch.nan
    file.write_bytes(b"old")
    file.chmod(0o640)
    for given, format, header, cause in [
        (U, "hdf5", None, "pass one of"),
        (U[None], "nersc", None, "batch"),
        (U[0, ..., :3, :, :], "ildg", None, "pass one field"),
        (field(2), "milc", None, "N = 2"),
        (field(4), "openqcd", None, "N = 4"),
        (U[:1], "openqcd", None, "even"),
        (U, "milc", {"a": 1}, "no room"),
        (U, "nersc", {"a": "b\nDIMENSION_1 = 1"}, "one line"),
        (U, "nersc", {"a = b": "c"}, "the key"),
        (U, "nersc", {"a": "b" * (1 << 20)}, "exceeds"),
        (U, "ildg", {"a": "\0"}, "control"),
        *[(spoilt.cfloat(), format, None, "not finite") for format in FORMATS],
    ]:
        with pytest.raises(ch.DomainError, match=f"io.save: .*field: .*{cause}"):
            ch.io.save(file, given, format=format, header=header)
    for failure in OSError("disk full"), KeyboardInterrupt():
        with mock.patch("os.fsync", side_effect=failure), pytest.raises(type(failure)):
            ch.io.save(file, U, format="nersc")
    with pytest.raises(ch.DomainError, match="no regular file"):
        ch.io.save(file.parent, U, format="nersc")
    with pytest.raises(FileNotFoundError, match="absent/field"):
        ch.io.save(file.parent / "absent" / "field", U, format="nersc")
    assert os.listdir(file.parent) == [file.name] and file.read_bytes() == b"old"

    (link := file.parent / "link").symlink_to(file)
    ch.io.save(link, U, format="nersc")
    assert link.is_symlink() and stat.S_IMODE(file.stat().st_mode) == 0o640
    assert torch.equal(ch.io.load(file), U)
