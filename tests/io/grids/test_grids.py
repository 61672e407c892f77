import io
import zipfile

import numpy as np
import pytest

from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.grid_file import read_grid

GRID = np.arange(1.0, 7).reshape(1, 2, 3)
DECK = "DIMENS\n 3 2 1 /\nPERMX\n1 2 3 4 5 6 /\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **choice):
        (tmp_path / "grid.dat").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_grid(tmp_path / "grid.dat", "medium.scale", **{"default": (3, 2)} | choice)

    return write_and_read


def saved(save, *arrays, **named):
    buffer = io.BytesIO()
    save(buffer, *arrays, **named)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "choice"),
    [
        ("1\n2\n3\n4\n5\n6\n", {}),
        ("1 2 3\n4 5 6\n", {}),
        ("1 2 3 4\n5 6\n", {}),
        ("1,2,3,4,\n5,6\n", {}),
        ("1 2\n3 4\n5 6\n", {"cells": (3, 2)}),
        ("PERMX\n1\n2\n3\n4\n5\n6\n", {"keyword": "PERMX"}),
        ("rock,k\n" + "".join(f"sand,{k}\n" for k in range(1, 7)), {"column": 2}),
        ("rock,k\n" + "".join(f"sand,{k}\n" for k in range(1, 7)), {"keyword": "k"}),
        ("a,k,b,c\n" + "".join(f",{k},0,\n" for k in range(1, 7)), {"column": 2}),
        ("a,k,b,c\n" + "".join(f",{k},0,\n" for k in range(1, 7)), {"keyword": "k"}),
        ("title\n1\nk\n1\n2\n3\n4\n5\n6\n", {}),
        ("\n1\nk\n1\n2\n3\n4\n5\n6\n", {}),
        (
            "SGSIM\n 2 3 2 1\nphi\nk (mD)\n" + "".join(f"0 {k}\n" for k in range(1, 7)),
            {"column": 2, "default": None},
        ),
        ("grid (3x2x1)\n1\nk\n1 2 3 4 5 6", {"keyword": "K", "default": None}),
        (DECK, {"default": (9, 9)}),
        ("PERMX 1 2 3 4 5 6/", {}),
        (
            "-- it's a / comment\npermx -- 7\n1 2, 3 -- 8 /\n 2*4 1*6/ the end\nADD\n PERMX 1 2 2 2 2 /\n/\n",
            {},
        ),
        (
            "SPECGRID\n3 2 1 1 F /\nNOECHO\nGRIDUNIT\n'METRES' /\nACTNUM\n6*1 /\nPERMX\n1 2 3 4 5 0.6D1 /\n",
            {},
        ),
        (saved(np.save, GRID[0].astype(">i2")), {"default": (9, 9)}),
        (saved(np.save, np.asfortranarray(GRID)), {}),
        (saved(np.save, GRID.ravel()), {}),
        (saved(np.save, np.column_stack([np.zeros(6), GRID.ravel()])), {"column": 2}),
        (saved(np.savez_compressed, a=0 * GRID, k=GRID), {"keyword": "k"}),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_every_format_gives_the_same_grid(read, content, choice):
    np.testing.assert_array_equal(read(content, **choice), GRID)


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ("COPY\n 'PERMX' 'K' /\n/\nMULTIPLY\n K 2 /\n PERMX 9 /\n/\n", [2, 4, 6, 8, 10, 12]),
        ("COPY\n PERMX K /\n/\nMULTIPLY\n K 10 2 3 1* 1 2* /\n K 2 /\n/\n", [1, 40, 60, 4, 5, 6]),
        ("EQUALS\n K 7 /\n/\nCOPY\n PERMX K 1 1 1 2 1 1 /\n/\n", [1, 7, 7, 4, 7, 7]),
        (
            "K\n6*1 /\nBOX\n2 3 2 2 1 1 /\nK\n8 9 /\nADD\nK 1 /\n/\nENDBOX\nADD\nK 1 /\n/\n",
            [2, 2, 2, 2, 10, 11],
        ),
        ("COPY\nPERMX K / /\nMINVALUE\nK 2 /\n/\nMAXVALUE\nK 5 /\n/\n", [2, 2, 3, 4, 5, 5]),
        ("K\n6*1 /\nK\n2* 5 3* /\nMULTX\n6*1 /\n", [1, 1, 5, 1, 1, 1]),
        ("K\n1 4* 2 /\n", [1, np.nan, np.nan, np.nan, np.nan, 2]),
    ],
)
def test_grdecl_edits(read, edits, expected):
    np.testing.assert_array_equal(read(DECK + edits, keyword="K").ravel(), expected)


def test_grdecl_includes_are_read_afresh(read, tmp_path):
    (tmp_path / "grid.dat").write_text("INCLUDE\n './k.inc' /\nMULTIPLY\nPERMX 2 /\n/\n")
    for deck, first in ((DECK, 2), (DECK.replace("1 2 3", "10 2 3"), 20)):
        (tmp_path / "k.inc").write_text(deck)
        assert read_grid(tmp_path / "grid.dat", "key")[0, 0, 0] == first


def claiming_a_huge_array():
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive, archive.open("k.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**8,)}
        )
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "choice", "message"),
    [
        ("", {}, "empty"),
        ("1\n2\n3\n4\n5\n", {}, "5 values, but a grid of 3 x 2 cells needs 6"),
        ("1 2 3 4 5 6", {"default": None}, "unknown size"),
        ("1 2\n3 4\n5 6\n", {}, "looks transposed"),
        ("1.0 2\n" * 6, {}, "choose one with column"),
        ("1 2\n" * 6, {"column": 3}, "no column 3"),
        ("1 2 3\n4 five 6\n", {}, "line 2, column 2: 'five'"),
        ("t\n2\na\nb\n" + "1 2\n" * 6, {}, "the file has: a, b"),
        ("t\n2\na\nb\n1 2\n1", {"column": 1}, "cut short"),
        ("t\n2\na\n1 2\n", {}, "promises 2 variables"),
        (DECK, {"keyword": "PERMZ"}, "unknown keyword 'PERMZ'"),
        (DECK, {"cells": (2, 3)}, "the file's grid is 3 x 2 x 1"),
        (DECK[:-4], {}, "line 3: PERMX has no closing /"),
        (DECK[:-2] + "\nPERMY\n6*1 /", {}, "is the / that ends PERMX missing"),
        (DECK + "NOVELTY\n PERMX 2 /\n/\n", {}, "NOVELTY is not supported"),
        (DECK + "MULTIPLY\n PERMY 2 /\n/\n", {}, "has not given before"),
        (DECK + "MULTIPLY\n PERMX 2 1 4 /\n/\n", {}, "within the grid"),
        (DECK + "MULTIPLY\n PERMX 2 / PERMX 3 /\n/\n", {}, "start a new line"),
        ("PERMX\n99999999999*1 /\n", {}, "the limit on cells"),
        ("DIMENS\n100000 100000 1 /\n", {}, "too many"),
        ("INCLUDE\n'grid.dat' /\n", {}, "include itself"),
        (saved(np.save, np.array([{}], dtype=object)), {}, "not real numbers"),
        (saved(np.save, np.ones((6, 3))), {}, "choose one with column"),
        (saved(np.save, GRID + 1j), {}, "not real numbers"),
        (saved(np.save, GRID)[:-8], {}, "cut short"),
        (saved(np.savez, k=GRID)[:-30], {}, "damaged"),
        (saved(np.savez, a=GRID, b=GRID), {}, "the file has: a, b"),
        (claiming_a_huge_array(), {}, "cut short"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_refusals(read, content, choice, message):
    with pytest.raises(InputError) as caught:
        read(content, **choice)
    assert message in caught.value.cause
    assert (caught.value.key, caught.value.file.name) == ("medium.scale", "grid.dat")


def test_public_grdecl_files(public_data):
    spe9 = public_data / "grids" / "PERMVALUES.DATA"
    kx, ky, kz = (read_grid(spe9, "key", f"PERM{axis}", cells=(24, 25, 15)) for axis in "XYZ")
    assert (kx[0, 0, 0], kx[0, 1, 0], kx[0, 2, 23], kx[14, 24, 23]) == (
        49.29276,
        59.36459,
        38.84483,
        47.05342,
    )
    np.testing.assert_array_equal([ky, kz], [kx, 0.01 * kx])
    for axis in "XYZ":
        spe10 = read_grid(
            public_data / "grids" / "PERM_SPE10MODEL1.INC", "key", f"PERM{axis}", cells=(100, 1, 20)
        )
        assert (spe10[0, 0, 1], spe10[19, 0, 99]) == (84.4631, 26.544)


def test_public_gslib_table_and_archive(public_data):
    grids = public_data / "grids"
    for column, name in enumerate(["Primary", "Secondary"]):
        expected = np.loadtxt(grids / "true.dat", skiprows=4)[:, column]
        np.testing.assert_array_equal(
            read_grid(grids / "true.dat", "key", name, cells=(50, 50)).ravel(), expected
        )
    layer = read_grid(grids / "spe10_layer85.csv", "key", column=3, default=(60, 220))
    np.testing.assert_allclose(read_grid(grids / "spe10_model2.npz", "key", "kz")[84:], layer, rtol=1e-6)
