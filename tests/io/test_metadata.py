"""What `save` keeps of a header, and the forms in which arguments may come."""

from pathlib import Path

import gauge_files as files
import numpy as np
import pytest
import torch
from loading import SMALL, assert_loads, assert_verified, field

import torch_chexp as ch

XML = {
    "scidac-record-xml": '<?xml version="1.0"?>\n<info>ensemble A40 &amp; β</info>\n',
    "scidac-file-xml": "Not XML at all",
    "ildg-data-lfn": "lfn://a40/1",
}


@pytest.fixture
def resaved(tmp_path):
    """The header that comes back."""

    def save(header, format, n=3):
        U = field(n, SMALL).cfloat()
        ch.io.save(tmp_path / "field", U, format=format, header=header)
        data = (tmp_path / "field").read_bytes()
        if format != "openqcd":
            assert_verified(data, U)
        described = assert_loads(data, U)
        assert described["format"] == format
        return described["header"]

    return save


@pytest.mark.parametrize("format", ["ildg", "scidac"])
def test_the_users_records_stay_as_they_are(format, resaved, tmp_path):
    for given in *({key: x} for key, x in XML.items()), XML | {"beta": "6", "xlf-info": "a\nb"}:
        first = resaved(given, format)
        assert given.items() <= first.items()
        again = resaved(first, format, n=2)
        assert given.items() <= again.items() and again.keys() == first.keys()
    record = files.lime(("scidac-record-xml", XML["scidac-record-xml"]))
    assert record in (tmp_path / "field").read_bytes()


@pytest.mark.parametrize("format", ["nersc", "ildg"])
@pytest.mark.parametrize("own_xml", [{}, {"scidac-record-xml": "<a/>"}])
def test_entries_can_be_changed_and_removed(format, own_xml, resaved):
    header = resaved({"a": 1, "b": 2} | own_xml, format) | {"a": 3}
    del header["b"]
    header = resaved(header, format)
    assert header["a"] == "3" and "b" not in header and own_xml.items() <= header.items()


def test_our_record_of_entries_can_be_passed_alone(resaved):
    record = resaved({"a": 1}, "ildg")["scidac-record-xml"]
    assert resaved({"scidac-record-xml": record}, "ildg")["a"] == "1"


@pytest.mark.parametrize("source", files.WRITERS)
@pytest.mark.parametrize("target", files.WRITERS)
def test_headers_go_between_all_formats(source, target, resaved):
    U = field()
    for header in assert_loads(files.WRITERS[source](U), U)["header"], resaved(None, source):
        found = resaved(header, target)
        if source == "milc" and target != "openqcd":
            assert found["time_stamp"] == header["time_stamp"]
    if source in ("milc", "openqcd"):
        return
    header = resaved({"ENSEMBLE_ID": "A40", "Creator": "me"}, source)
    if target in ("milc", "openqcd"):
        with pytest.raises(ch.DomainError, match=r"no room for .*ENSEMBLE_ID"):
            resaved(header, target)
    else:
        assert {"ENSEMBLE_ID": "A40", "Creator": "me"}.items() < resaved(header, target).items()


def test_nersc_replaces_what_describes_the_links_in_any_case(resaved):
    stale = {"checksum": "1", "Plaquette": "0.9", "dimension_1": "9", "LINK_TRACE": "a\nb"}
    kept = {"ensemble_id": "A40", "Run name": "a\tb = c # d"}
    header = resaved(stale | kept | XML, "nersc")
    assert kept.items() < header.items() and header["ENSEMBLE_ID"] == "A40"
    assert not stale.items() & header.items()
    assert header["scidac-record-xml"] == XML["scidac-record-xml"].strip().replace("\n", " ")


def test_a_time_stamp_that_milc_cannot_hold(resaved):
    for stamp in "é" * 33, "a\0b":
        with pytest.raises(ch.DomainError, match="64 bytes"):
            resaved({"time_stamp": stamp}, "milc")


def test_arrays_serve_as_lists(resaved):
    values = np.arange(2000) / 7
    for given in values, torch.tensor(values):
        header = resaved({"history": given, b"name": b"A40", "beta": np.float32(5.7)}, "nersc")
        assert header["history"] == str(values.tolist())
        assert (header["name"], header["beta"]) == ("A40", "5.7")
    U = field()
    data = files.lime(files.ildg_records(U)[1])
    for dtype in np.int64, np.uint8:
        assert_loads(data, U, extents=np.array(U.shape[:4], dtype))
    for extents in np.array(4), {2, 4, 6, 8}:
        with pytest.raises(ch.DomainError, match=r"io\.load: extents is"):
            assert_loads(data, U, extents=extents)


@pytest.mark.parametrize("path", ["~/field", Path("~/field"), b"~/field"])
def test_the_home_folder(path, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    ch.io.save(path, U := field(), format="NERSC")
    assert (tmp_path / "field").is_file()
    assert ch.io.load(path).equal(U) and ch.io.info(path)["format"] == "nersc"
