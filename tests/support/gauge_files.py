"""Writes gauge files site by site, straight from the formats' descriptions."""

import struct
import zlib
from itertools import product

import numpy as np
import torch


def plaquette(U):
    """The mean of Re tr P / N."""
    U = U.to(torch.complex128)
    u = U.unbind(4)
    loops = [
        u[mu] @ u[nu].roll(-1, mu) @ u[mu].roll(-1, nu).mH @ u[nu].mH
        for mu in range(4)
        for nu in range(mu)
    ]
    return float(torch.stack(loops).diagonal(0, -2, -1).real.mean())


def sites(U, number, rows=None):
    """The bytes of each, for a numpy type such as ">c16"."""
    X, Y, Z, T = U.shape[:4]
    order = product(range(T), range(Z), range(Y), range(X))
    links = U.numpy()
    return [links[x, y, z, t, :, :rows].astype(number).tobytes() for t, z, y, x in order]


def words(data, order):
    return struct.unpack(f"{order}{len(data) // 4}I", data)


def rotating_sums(values):
    sums = [0, 0]
    for index, value in enumerate(values):
        for k, shift in enumerate((index % 29, index % 31)):
            sums[k] ^= (value << shift | value >> 32 - shift) & 0xFFFFFFFF
    return sums


def nersc(U, number=">c16", rows=None, separator=" = ", newline="\n", **changes):
    data, n = b"".join(sites(U, number, rows)), U.shape[-1]
    header = {"DATATYPE": f"4D_SU{n}_GAUGE" + ("" if rows else f"_{n}x{n}")}
    header |= {f"DIMENSION_{k + 1}": U.shape[k] for k in range(4)}
    header["CHECKSUM"] = f"{sum(words(data, number[0])) % 2**32:x}"
    header["PLAQUETTE"] = f"{plaquette(U):.10f}"
    header["FLOATING_POINT"] = f"IEEE{4 * int(number[2:])}{'BIG' if number[0] == '>' else 'LITTLE'}"
    lines = [f"{key}{separator}{x}" for key, x in (header | changes).items() if x is not None]
    return newline.join(["BEGIN_HEADER", *lines, "END_HEADER", ""]).encode() + data


def milc(U, order="<"):
    data = b"".join(sites(U, order + "c8"))
    sums = rotating_sums(words(data, order))
    return struct.pack(order + "5i64si2I", 20103, *U.shape[:4], b"today", 0, *sums) + data


def old_milc(U, order="<", integer="i"):
    """Of the versions 1 to 4."""
    header = struct.pack(f"{order}5{integer}2f", 59354, *U.shape[:4], 6.0, 0.0125)
    return header + b"".join(sites(U, order + "c8"))


def milc_of_1996(U, order="<"):
    header = struct.pack(order + "8i200si2f", 53546, *U.shape[:4], 244, 0, 7, b"Wilson", 2, 6, 0)
    return header + b"junk" + b"".join(sites(U, order + "c8"))


def openqcd(U):
    X, Y, Z, T = extents = U.shape[:4]
    links, parts = U.numpy().astype("<c16"), [struct.pack("<4id", T, X, Y, Z, 3 * plaquette(U))]
    for t, x, y, z in product(range(T), range(X), range(Y), range(Z)):
        for mu in (3, 0, 1, 2) if (t + x + y + z) % 2 else ():
            behind = (np.array([x, y, z, t]) - np.eye(4, dtype=int)[mu]) % extents
            parts += links[x, y, z, t, mu].tobytes(), links[(*behind, mu)].tobytes()
    return b"".join(parts)


def lime(*records, padded=True):
    """Each record is a type, data, and perhaps flags."""

    def record(name, data, flags=0):
        data = data.encode() if isinstance(data, str) else data
        header = struct.pack(">IHHQ128s", 0x456789AB, 1, flags, len(data), name.encode())
        return header + data + bytes(-len(data) % 8 * padded)

    return b"".join(record(*each) for each in records)


def message(*records):
    """With the flags that mark its first and last record."""
    last = len(records) - 1
    return [(*x, 0x8000 * (k == 0) + 0x4000 * (k == last)) for k, x in enumerate(records)]


def scidac_checksum(data):
    a, b = rotating_sums(map(zlib.crc32, data))
    return (
        "scidac-checksum",
        f"<scidacChecksum><suma>{a:x}</suma><sumb>{b:x}</sumb></scidacChecksum>\0",
    )


def ildg_records(U, number=">c16", rows=None):
    data, n = sites(U, number, rows), U.shape[-1]
    sizes = "".join(f"\n <l{axis}> {extent} </l{axis}>" for axis, extent in zip("xyzt", U.shape))
    xml = f"<ildgFormat><!-- <lx>1</lx> --><field>su{n}gauge</field>"
    xml += f"<rows>{rows}</rows>" * bool(rows)
    xml += f"<precision>{4 * int(number[2:])}</precision>{sizes}</ildgFormat>\0"
    return [("ildg-format", xml), ("ildg-binary-data", b"".join(data)), scidac_checksum(data)]


def scidac_records(U, number=">c16", **elements):
    data, dims = sites(U, number), " ".join(map(str, U.shape[:4]))
    elements = {"precision": "D" if "16" in number else "F", "colors": U.shape[-1]} | elements
    record = "".join(f"<{name}>{x}</{name}>" for name, x in elements.items() if x is not None)
    return [
        ("scidac-private-file-xml", f"<scidacFile><dims>{dims} </dims></scidacFile>\0"),
        ("scidac-private-record-xml", f"<scidacRecord>{record}</scidacRecord>\0"),
        ("scidac-binary-data", b"".join(data)),
        scidac_checksum(data),
    ]


WRITERS = {
    "nersc": nersc,
    "ildg": lambda U: lime(*ildg_records(U)),
    "scidac": lambda U: lime(*scidac_records(U)),
    "milc": milc,
    "openqcd": openqcd,
}
