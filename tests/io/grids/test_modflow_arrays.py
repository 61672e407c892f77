"""Files of MODFLOW arrays, against values worked out by hand and arrays that flopy writes."""

import numpy as np
import pytest

from stomsfem_fx import InputError, Study
from stomsfem_fx.io.grids.grid_file import read_grid
from stomsfem_fx.io.grids.modflow.array_file import ModflowArrays

ROWS = "1 2 3\n4 5 6\n"
GRID = np.array([[[4.0, 5, 6], [1, 2, 3]]])


@pytest.fixture
def read(tmp_path):
    def read(text, key="medium.base", size=(3, 2), encoding="utf-8", **choice):
        (tmp_path / "k.txt").write_bytes(text.encode(encoding))
        return read_grid(tmp_path / "k.txt", key, default=size, **choice)

    return read


def flow(tmp_path, text, mesh=(4, 4), **choice):
    (tmp_path / "k.txt").write_text(text)
    case = {
        "mesh": {"cells": mesh},
        "medium": {"base": {"file": str(tmp_path / "k.txt"), **choice}},
        "loads": {"default": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}},
        "outputs": {"q": {"flux": "right"}},
    }
    model = Study(case).build()
    return model(model.draw(1)).item()


def test_the_factor_scales_the_flow(tmp_path):
    assert flow(tmp_path, "INTERNAL FACTOR 1.0E-5 IPRN 3\n" + "2.0 2.0 2.0 2.0\n" * 4) == pytest.approx(2e-5)


@pytest.mark.parametrize("mesh", [(4, 4), (4, 4, 3)])
def test_layer_1_is_the_top(tmp_path, mesh):
    text = "k LAYERED\nCONSTANT 7\nCONSTANT 2\nCONSTANT 3\n"
    assert flow(tmp_path, text, mesh, layer=1) == pytest.approx(7)


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("INTERNAL\n" + ROWS, 1),
        ("# note\n\n  internal iprn 1 factor 2.5D-1 ! note\n1,2,\n# note\n3 4 1*5 .6d1", 0.25),
        ("INTERNAL\xa0FACTOR\xa02 IPRN 3 hk layer 1\n" + ROWS, 2),
        ("INTERNAL FACTOR 0\n" + ROWS, 1),
        ("Conductivity, layer 1\nINTERNAL 1e-5 (FREE) 3 HK\n" + ROWS, 1e-5),
        ("INTERNAL 0 '(free)' -1\n" + ROWS, 1),
        ("11 2.0 (3F3.1) 3\n1.02.03.0 row 1\n4.05.06.0\n", 2),
        ("        111.0000E-05(2F3.1)                      3\n 10 20\n 30\n 40 50\n 60\n", 1e-5),
        ("        11          (3I1)\n123\n456\n", 1),
        ("INTERNAL 1 (1P3E6.1) 0\n1.0E+02.0E+0  30.0\n4.0E+05.0E+06.0E+0\n", 1),
        ("BEGIN GRIDDATA\n k\n  INTERNAL FACTOR 3\n" + ROWS + "END GRIDDATA\n", 3),
    ],
)
def test_control_lines(read, text, factor):
    assert read(text) == pytest.approx(factor * GRID, rel=1e-14)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_windows_saves_it(read, tmp_path, encoding):
    (tmp_path / "Data").mkdir()
    (tmp_path / "Data" / "k 1.REF").write_text(ROWS, encoding=encoding, newline="\r\n")
    assert (read("OPEN/CLOSE 'data\\K 1.ref' FACTOR 2 # m²\r\n", encoding=encoding) == 2 * GRID).all()


def test_layers_names_and_flags(read):
    text = "idomain\nINTERNAL\n-1 0 10*1\nk LAYERED\nCONSTANT 9\nINTERNAL FACTOR 2\n" + ROWS
    assert (read(text, size=(3, 2, 2), keyword="K") == [2 * GRID[0], np.full((2, 3), 9)]).all()
    assert read(text, size=(3, 2, 2), keyword="idomain")[1, 1].tolist() == [0, 0, 1]
    assert read("INTERNAL 1 (3I2) 0\n-1   1\n 1 1 1\n", "mesh.active")[0, 1].tolist() == [1, 0, 1]
    fixed = "         0      7.00\n        11       1.0(FREE)\n" + ROWS
    assert (read(fixed) == [GRID[0], np.full((2, 3), 7)]).all()


def test_a_title_is_no_control_line(tmp_path):
    for title in ("Constant 5 m cells", "Internal report", "K (m/d)"):
        assert not ModflowArrays.recognises(tmp_path, f"{title}\n{ROWS}".encode())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('"INTERNAL";"FACTOR";2\n' + ROWS, "under no control line"),
        ("INTERNAL FACTOR two\n" + ROWS, "line 1: the control line needs a number"),
        ("INTERNAL FACTOR 1,5\n" + ROWS, "needs a number"),
        ("INTERNAL 1,5 (FREE) 0\n" + ROWS, "'1,5' is not FACTOR"),
        ("INTERNAL\n1 2 3\n4 5\n", "5 values .* not 6"),
        ("INTERNAL\n1 2\n3 4\n5 6\n", "transposed"),
        ("INTERNAL\n999999999999*1\n", "too many"),
        ("INTERNAL 1 (10E12.4) 0\n" + ROWS, "write .FREE"),
        ("INTERNAL 1 (3(1X,F4.1)) 0\n" + ROWS, "format"),
        ("EXTERNAL 40 1.0 (FREE) 0\n", "EXTERNAL"),
        ("OPEN/CLOSE gone.ref\n", "gone.ref"),
        ("OPEN/CLOSE .\n", "a folder"),
        ("OPEN/CLOSE k.txt (BINARY)\n", "cut short"),
        ("53 -1E30 0\nINTERNAL 1 (FREE) 0\n" + ROWS, "name file"),
        ("k\nCONSTANT 1\nk33\nCONSTANT 2\n", "k, k33"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.filterwarnings("ignore:The program")
@pytest.mark.parametrize("free", [True, False])
@pytest.mark.parametrize("form", ["(FREE)", "(10E12.5)", "(3G15.6)", "(7F8.3)", "(BINARY)", "external"])
def test_arrays_that_flopy_writes(read, tmp_path, form, free):
    flopy = pytest.importorskip("flopy")
    model = flopy.modflow.Modflow(model_ws=tmp_path)
    values = np.random.default_rng(0).integers(1, 9999, (5, 13)) + 0.5
    is_outside = form in ("external", "(BINARY)")
    model.array_free_format = free or is_outside
    array = flopy.utils.Util2d(
        model,
        values.shape,
        np.float32,
        values,
        "hk",
        cnstnt=0.25,
        locat=11,
        array_free_format=model.array_free_format,
    )
    if form != "external":
        array.format.fortran = form
    text = array.get_file_entry("openclose" if is_outside else "internal")
    assert (read(text, size=(13, 5))[0, ::-1] == array.array).all()
