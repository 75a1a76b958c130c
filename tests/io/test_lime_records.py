"""The records of ILDG and SciDAC in any order and spelling, and beside other fields."""

import re
from itertools import permutations

import gauge_files as files
import pytest
import samples
from loading import SMALL, assert_loads, assert_refused, assert_verified, field, file_of

import torch_chexp as ch


def other_field(datatype="QDP_F3_ColorVector", typesize=24, datacount=12):
    """Its records, but for that of the file. It has the length of links."""
    described = {"datatype": datatype, "typesize": typesize, "datacount": datacount}
    return files.scidac_records(samples.gaussian(*SMALL, 4, 3, 3), ">c8", **described)[1:]


@pytest.mark.parametrize("records_of", [files.ildg_records, files.scidac_records])
def test_any_order_and_messages(records_of):
    U = field(2, SMALL)
    for records in permutations(records_of(U)):
        assert_verified(files.lime(*records), U)
        assert_verified(files.lime(*(files.message(x)[0] for x in records)), U)
        assert_verified(files.lime(*records, padded=False) + b"\n", U)


EDITS = {
    "upper case": str.upper,
    "namespace": lambda x: re.sub(r"<(/?)(\w)", r"<\1my-ns:\2", x),
    "attributes": lambda x: re.sub(r"<(\w+)>", r'<\1 unit="a"\n>', x),
    "blanks": lambda x: re.sub(r">([^<]+)<", ">\r\n\t\\1\r\n<", x),
    "CDATA": lambda x: re.sub(r">([^<]+)</", r"><![CDATA[\1]]></", x),
    "byte order mark": lambda x: "\ufeff" + x,
    "UTF-16": lambda x: x.encode("utf-16"),
    "NULs and leftovers": lambda x: x + "\0" * 99 + "<suma>1</suma>",
    "0x": lambda x: re.sub("(<sum.>)", r"\g<1>0x", x),
    "decimal": lambda x: re.sub(r"(<sum.>)(\w+)", lambda m: f"{m[1]}{int(m[2], 16)}", x),
    "sums as attributes": lambda x: re.sub(r"<(sum.)>(\w+)</sum.>", r'<sum \1="\2"/>', x),
    "words": lambda x: re.sub("<precision>(64|D)", "<precision>double", x),
}


@pytest.mark.parametrize("name", EDITS)
def test_spellings_of_xml(name):
    U = field(2, SMALL)
    for records in files.ildg_records(U), files.scidac_records(U):
        edited = [(type, EDITS[name](x) if isinstance(x, str) else x) for type, x in records]
        assert_verified(files.lime(*edited), U)


def test_types_in_any_case():
    U = field(2, SMALL)
    assert_verified(files.lime(*((type.upper(), x) for type, x in files.ildg_records(U))), U)


def test_checksums_that_state_nothing_or_cannot_be_read():
    U = field(2, SMALL)
    *records, own = files.ildg_records(U)
    for xml in "<suma>0</suma><sumb>00000000</sumb>", "<suma/><sumb></sumb>", "", "\0":
        assert_loads(files.lime(*records, ("scidac-checksum", xml)), U)
        assert_verified(files.lime(*records, ("scidac-checksum", xml), own), U)
    for xml in "<suma>1</suma>", "<suma>x</suma><sumb>1</sumb>", "\0<suma>1</suma>":
        assert_refused(files.lime(*records, ("scidac-checksum", xml)), "cannot be read")
    half = "scidac-checksum", "<suma>0</suma><sumb>1</sumb>"
    assert_refused(files.lime(*records, half), "checksum is .* corrupt")


def test_several_fields():
    U = field(3, SMALL)
    lattice, *ours = files.scidac_records(U)
    (about, links, checksum), other = ours, other_field()
    for records in [
        [*other, *ours],
        [*ours, *other],
        [*other[:2], *ours],
        [*ours, *files.scidac_records(-U)[1:]],
        [other[2], *other[:2], checksum, about, links],
        [*other[:2], about, links, other[2], checksum],
        [other[0], about, other[1], links, checksum, other[2]],
        [other[1], other[0], links, about, checksum],
        [*files.message(*other[::-1]), *files.message(*ours[::-1])],
    ]:
        assert_verified(files.lime(lattice, *records), U)
        assert_loads(files.lime(*(x for x in records if x != checksum), lattice), U)
    format, links, checksum = files.ildg_records(U)
    assert_verified(files.lime(format, *other, links, checksum), U)
    assert_verified(files.lime(checksum, links, *other, format), U)


def test_a_checksum_that_fits_no_field_and_follows_another():
    U, V = field(3, SMALL), field(3, SMALL)
    format, links, checksum = files.ildg_records(U)
    assert_loads(files.lime(format, links, *other_field()[:2], checksum), U)
    changed = files.lime(format, files.ildg_records(V)[1], *other_field()[:2], checksum)
    with file_of(changed) as path, pytest.warns(UserWarning, match="not verified"):
        assert ch.io.load(path).equal(V)


@pytest.mark.parametrize(
    "described",
    [
        ("QDP_F3_ColorVector", 24, 12),
        ("usqcd_f3_diracfermion", 96, 3),
        ("QDP_F_Real", 4, 72),
        ("QDP_F_Complex", 8, 36),
        ("GRID_F_SpinVector4_ColourVector3", 72, 4),
        ("QDP_F3_ColorMatrix", 72, 1),
        ("QDP_F3_ColorMatrix", 24, None),
        ("MILC_RandomState", None, None),
        ("Noise", 72, 4),
        (None, 24, 12),
    ],
    ids=str,
)
def test_fields_that_are_not_links(described):
    lattice = files.scidac_records(field(3, SMALL))[0]
    about, (_, data), _ = other_field(*described)
    for type in "scidac-binary-data", "ildg-binary-data":
        for stored in data, data[: len(data) // 4]:
            assert_refused(files.lime(lattice, about, (type, stored)), "not the links")
    refusal = pytest.raises(ch.DomainError, match=r"io\.info: .*not the links")
    with file_of(files.lime(lattice, about, (type, data))) as path, refusal:
        ch.io.info(path)


def test_links_under_any_name():
    U = field(3, SMALL)
    for datatype, typesize, datacount, links in [
        ("QDP_D3_ColorMatrix", 144, 4, 3 * U),
        ("GRID_D_LorentzVector4_ColourMatrix3", 144, 4, 3 * U),
        ("QUDA_DNc3_GaugeField", 144, 4, 3 * U),
        ("QDP_D3_ColorMatrix", 576, 1, U),
        ("Lattice", 144, 4, U),
    ]:
        records = files.scidac_records(
            links, datatype=datatype, typesize=typesize, datacount=datacount
        )
        assert_verified(files.lime(*records), links)


def test_sound_files_that_cannot_be_read():
    U = field(3, SMALL)
    (type, xml), about, (_, data), _ = files.scidac_records(U)
    part = (type, xml.replace("</dims>", "</dims><volfmt>2</volfmt>")), about
    links = "scidac-binary-data", data
    for records, cause in [
        ([*part, (links[0], data[: len(data) // 2])], "several files"),
        ([(type, "<dims>4 4 2</dims>"), about, links], "four positive extents"),
        ([("etmc-propagator-format", "<lx>2</lx>"), links], "not the links"),
        ([("other-binary-data", data)], "not the links"),
        (files.scidac_records(U, precision="I32_t"), "not the links"),
        (files.scidac_records(U[..., :1, :1]), "N = 1"),
    ]:
        assert_refused(files.lime(*records), cause)


def test_extents_settle_a_contradiction():
    U = field()
    data = files.lime(files.scidac_records(U.transpose(0, 1))[0], *files.ildg_records(U))
    assert_refused(data, "pass the right `extents`")
    assert_loads(data, U, extents=U.shape[:4])
