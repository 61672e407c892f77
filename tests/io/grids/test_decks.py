"""Reservoir decks and EGRID files: flows that are known exactly, and what is refused by name."""

import sys
from itertools import pairwise

import numpy as np
import pytest

from stomsfem_fx import InputError, Study
from stomsfem_fx.case import MeshSpec
from stomsfem_fx.geometry.fields import cell_values
from stomsfem_fx.io.grids.formats import open_reader
from stomsfem_fx.io.grids.grid_file import read_grid
from stomsfem_fx.io.grids.reader import Request
from stomsfem_fx.io.meshes.build import build_mesh

CUBES = "DIMENS\n2 2 2 /\nEQUALS\nDX 1 /\nDY 1 /\nDZ 1 /\nPERMX 2 /\nPERMY 3 /\nPERMZ 5 /\nPORO 0.2 /\n/\n"
LAYERS = "DIMENS\n2 1 2 /\nDX\n4*0.5 /\nDY\n4*1 /\nDZ\n2*1 2*9 /\nTOPS\n2*0 /\nPERMX\n2*100 2*1 /\n"
WHOLE = (
    "RUNSPEC\nTITLE\nSmall deck\nDIMENS\n2 2 1 /\nFIELD\nOIL\nWATER\nTABDIMS\n/\nSTART\n1 JAN 2020 /\nGRID\n"
    "DX\n4*0.5 /\nDY\n4*0.5 /\nDZ\n4*1 /\nTOPS\n4*0 /\nPERMX\n4*10 /\nPORO\n4*0.2 /\nPROPS\n"
    "DENSITY\n900 1000 1 /\n"
    "COPY\nSWL SWCR /\n/\nREGIONS\nFIPNUM\n1 2 3 4 /\n"
    "SOLUTION\nSUMMARY\nFOPR\nWBHP\n/\nSCHEDULE\nTSTEP\n10 /\n"
)
PERMS = ["PERMX", "PERMY", "PERMZ"]


def corner_points(depths, y=(0, 1)):
    """COORD and ZCORN of one row of cells of length 1, from [layer][top, bottom][both ends of each cell]."""
    depths = np.array(depths, dtype=float)
    coord = [[x, at, 0, x, at, 99] for at in y for x in range(depths.shape[2] // 2 + 1)]
    return np.ravel(coord).astype(float), np.repeat(depths[:, :, None], 2 * len(y) - 2, axis=2).ravel()


def grdecl(depths, rest, y=(0, 1)):
    coord, zcorn = (" ".join(map(str, values)) for values in corner_points(depths, y))
    size = f"{len(depths[0][0]) // 2} {len(y) - 1} {len(depths)}"
    return f"SPECGRID\n{size} 1 F /\nCOORD\n{coord} /\nZCORN\n{zcorn} /\n{rest}"


def flat(*depths):
    return [[[top] * 4, [bottom] * 4] for top, bottom in pairwise(depths)]


PINCHED = grdecl(flat(0, 1, 1, 3), "PERMX\n2*1 2*0 2*4 /\n")
SHEARED = [[[0, 1, 1, 2], [1, 2, 2, 3]], [[1, 2, 2, 3], [3, 4, 4, 5]]]


@pytest.fixture
def write(tmp_path):
    def written(text):
        (tmp_path / "A.DATA").write_text(text)
        return tmp_path / "A.DATA"

    return written


def flow(path, keyword="PERMX", axis="x", **mesh):
    """Under a unit drop along an axis. A list of keywords is the diagonal of kappa."""
    medium = {"base": {"file": path, "keyword": keyword}}
    if isinstance(keyword, list):
        medium = {"base": 1, "scale": [{"file": path, "keyword": name} for name in keyword]}
    inlet, outlet = {"x": ("left", "right"), "y": ("bottom", "top"), "z": ("back", "front")}[axis]
    case = {
        "mesh": mesh or {"file": path},
        "medium": medium,
        "loads": {"default": {"dirichlet": [{"on": inlet, "value": 1}, {"on": outlet, "value": 0}]}},
        "outputs": {"q": {"flux": outlet}},
    }
    model = Study(case).build()
    return model(model.draw(1)).item()


@pytest.mark.parametrize(
    ("text", "choice", "expected"),
    [
        (LAYERS, {}, 109),
        (LAYERS, {"cells": [2, 1, 2], "size": [1, 1, 10]}, 109),
        (LAYERS, {"cells": [2, 2], "size": [1, 10]}, 109),
        (LAYERS.replace("DX\n4*0.5 /\nDY\n4*1 /\n", ""), {"cells": [2, 1, 2], "size": [1, 1, 10]}, 109),
        ("DIMENS\n2 1 3 /\nBOX\n1 2 1 1 1 1 /\nPERMX\n2*4 /\nENDBOX\n", {"cells": [2, 1, 3]}, 4),
        (WHOLE, {"cells": [2, 2, 1]}, 10),
        (WHOLE, {}, 10),
        (CUBES + "NTG\n4*0.5 4*1 /\n", {}, 3),
        (CUBES + "NTG\n8*0.5 /\n", {"keyword": PERMS, "axis": "y"}, 3),
        (CUBES + "NTG\n8*0.5 /\n", {"keyword": PERMS, "axis": "z"}, 10),
        (CUBES + "MULTZ\n8*0.1 /\n", {"keyword": PERMS, "axis": "z"}, 1),
        (CUBES + "MULTZ\n8*0.1 /\n", {"keyword": PERMS}, 4),
        (CUBES + "MULTX\n4*0.5 4*1 /\nEDIT\nMULTX\n8*3 /\nMULTIPLY\nTRANX 2 /\n/\n", {}, 18),
        (CUBES + "MULTX\n1 0 1 0 1 0 1 0 /\nMULTFLT\nF 1 /\n/\nNNC\n/\n", {}, 4),
        (CUBES + "MULTZ\n8*0 /\nNTG\n8*0.5 /\n", {"keyword": "raw:PERMX"}, 4),
        (CUBES + "ACTNUM\n2*0 6*1 /\n", {}, 3),
        (CUBES + "MINPV\n0.1 /\nPORO\n2*0.05 6* /\n", {}, 3),
        ("FIELD\n" + CUBES + "MINPV\n0.03 /\nPORO\n2*0.15 6* /\n", {}, 3),
        (PINCHED + "PINCH\n/\n", {"axis": "z"}, 2 / 1.5),
    ],
)
def test_flows(write, text, choice, expected):
    assert flow(write(text), **choice) == pytest.approx(expected, rel=1e-8)


def test_pinched_layers_are_joined_in_a_mesh_of_hexahedra(write):
    depths = [[[0] * 4, [1, 2, 2, 1]], [[1, 2, 2, 1]] * 2, [[1, 2, 2, 1], [4] * 4]]
    assert flow(write(grdecl(depths, "PERMX\n2*6 2*0 2*6 /\nPINCH\n/\n")), axis="z") == pytest.approx(3)


def test_a_left_handed_grid_has_its_values_at_its_coordinates(write):
    for depths in (flat(5, 6), [[[5] * 4, [6, 7, 7, 6]]]):
        path = write(grdecl(depths, "PERMX\n1 2 3 4 /\n", y=(13, 11, 10)))
        mesh = build_mesh(MeshSpec(file=path))
        x, y, _ = mesh.midpoints.T
        values = cell_values({"file": path, "keyword": "PERMX"}, mesh, "key")
        np.testing.assert_array_equal(values, 1 + (x > 1) + 2 * (y < 11))
        np.testing.assert_array_equal(mesh.bounds[0], [0, 10, 5])


def test_boxes_later_sections_and_units(write):
    edits = "DIMENS\n3 1 2 /\nPERMX\n6*7 /\nEQUALS\nPERMX 5 1 2 1 1 1 1 /\nPERMX 100 2 1* 1* 1* 1 1 /\n/\n"
    assert read_grid(write(edits), "key").ravel().tolist() == [5, 100, 100, 7, 7, 7]
    assert read_grid(write(WHOLE), "key", "FIPNUM").ravel().tolist() == [1, 2, 3, 4]
    assert "feet and mD left as they are" in open_reader(write(WHOLE)).read(Request(keyword="PERMX")).reading


@pytest.mark.parametrize(
    ("text", "keyword", "message"),
    [
        (CUBES + "MULTZ\n4*0 4*1 /\n", "PERMX", "MULTZ closes a face of cell .1, 1, 1.*raw:PERMX"),
        (CUBES + "MULTZ\n4*0.1 4*1 /\n", PERMS, "MULTZ changes"),
        (CUBES + "EQUALS\nMULTY- 0.1 1 1 2 2 /\n/\n", PERMS, "MULTY- changes"),
        (CUBES + "MULTZ\n8*0.1 /\n", "PERMX", "MULTZ acts in one direction"),
        (CUBES + "MULTX\n8*0.1 /\nK\n8*1 /\n", "K", "MULTX acts on PERMX"),
        (CUBES + "FAULTS\nF 1 1 1 2 1 2 X /\n/\nMULTFLT\nF 0.1 /\n/\n", "PERMX", "MULTFLT"),
        (CUBES + "MULTREGT\n1 2 0 /\n/\n", "PERMX", "MULTREGT"),
        (CUBES + "EDIT\nTRANX\n8*1 /\n", "PERMX", "TRANX"),
        (CUBES + "EDIT\nEQUALS\nTRANY 0 /\n/\n", "PERMX", "TRANY"),
        (CUBES + "EDIT\nMULTIPLY\nPORV 0 1 1 /\n/\n", "PERMX", "PORV"),
        (CUBES + "SCHEDULE\nMULTX\n8*2 /\n", "PERMX", "MULTX in SCHEDULE"),
        (CUBES + "NNC\n1 1 1 2 2 2 5 /\n/\n", "PERMX", "NNC"),
        (CUBES + "CARFIN\nA 6*1 2 2 2 /\nENDFIN\n", "PERMX", "LGR"),
        ("RUNSPEC\nRADIAL\nGRID\n" + CUBES, "PERMX", "radial"),
        ("RUNSPEC\nDUALPORO\nGRID\n" + CUBES, "PERMX", "dual porosity"),
        (CUBES + "NTG\n8*0.5 /\n", ["PERMX", "NTG", "NTG"], "twice"),
        (CUBES + "TOPS\n0 0.5 0 0.5 /\n", "PERMX", "TOPS with DZ has a fault with throw"),
        (CUBES + "TOPS\n4*0 4*2 /\n", "PERMX", "gap"),
        (CUBES + "DX\n2*1 2*2 4* /\n", "PERMX", "DX varies"),
        ("DIMENS\n2 1 1 /\nPERMX\n2*1 /\n", "PERMX", "does not give DX"),
        (WHOLE, "SWCR", "COPY uses 'SWL'"),
        (PINCHED, "PERMX", "without PINCH"),
        (grdecl(flat(0, 1, 1.1, 3), "ACTNUM\n2*1 2*0 2*1 /\nPINCH\n0.2 /\n"), "PERMX", "PINCH joins"),
        (grdecl([[[0, 0, 1, 1], [2, 2, 3, 3]]], ""), "PERMX", "ZCORN has a fault with throw"),
        (grdecl([[[0] * 4, [1, 1, 1, 0]]], ""), "PERMX", "cell .2, 1, 1. pinches out to a wedge"),
        (grdecl([[[0] * 4, [2, 2, 2, -1]]], ""), "PERMX", "twisted"),
        (grdecl(SHEARED, "EQUALS\nPERMX 9 /\nPERMY 9 /\nPERMZ 1 /\n/\n"), PERMS, "PERMZ and PERMX differ"),
        (
            grdecl(
                [[[k, k, k - 2, k - 2], [k + 1, k + 1, k - 1, k - 1]] for k in range(3)],
                "ACTNUM\n1 4*0 1 /\n",
            ),
            "PERMX",
            "fault with throw",
        ),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_refusals(write, text, keyword, message):
    with pytest.raises(InputError, match=message):
        flow(write(text), keyword)


def test_a_box_must_drop_inactive_cells(write):
    path = write(CUBES + "PORO\n2*0 6* /\n")
    with pytest.raises(InputError, match="ACTNUM"):
        flow(path, cells=[2, 2, 2])
    assert flow(path, cells=[2, 2, 2], active={"file": path, "keyword": "ACTNUM"}) == pytest.approx(1.5)


def test_a_faulted_grid_can_be_laid_on_a_box_by_its_indices(write):
    path = write(grdecl([[[0, 0, 1, 1], [2, 2, 3, 3]]], "PERMX\n1 3 /\n"))
    assert flow(path, "raw:PERMX", cells=[2, 1, 1]) == pytest.approx(1.5)


def test_decks_need_no_extra(write, monkeypatch):
    for name in ("opm", "resfo"):
        monkeypatch.setitem(sys.modules, name, None)
    assert read_grid(write(WHOLE), "key", "PERMX").ravel().tolist() == [10] * 4


def egrid(folder, formatted=False, grid=(), init=()):
    """Layers 1, 9 and 2 thick, of which the last is inactive."""
    resfo = pytest.importorskip("resfo")
    coord, zcorn = corner_points(flat(2000, 2001, 2010, 2012))
    header = np.zeros(100, np.int32)
    header[[2, 8, 9, 10, 11]] = 1, 2, 1, 3, 4
    files = {
        "EGRID": {"FILEHEAD": np.int32([3] + [0] * 99), "GRIDHEAD": np.int32([1, 2, 1, 3] + [0] * 96)}
        | {"GRIDUNIT": np.array([b"METRES  ", b"        "])}
        | {"COORD": np.float32(coord), "ZCORN": np.float32(zcorn), "ACTNUM": np.int32([1, 1, 1, 1, 0, 0])}
        | {"ENDGRID": np.int32([0]), **dict(grid)},
        "INIT": {"INTEHEAD": header, "PORV": np.float32([1, 1, 9, 9, 0, 0])}
        | {"PERMX": np.float32([100, 100, 1, 1]), "NTG": np.float32([0.5, 0.5, 1, 1])}
        | {"TRANX": np.float32([50, 0, 9, 0]) * np.float32(0.008527), **dict(init)},
    }
    for suffix, records in files.items():
        kind = resfo.Format.FORMATTED if formatted else resfo.Format.UNFORMATTED
        entries = [(name.ljust(8), values) for name, values in records.items()]
        resfo.write(folder / f"A.{'F' * formatted}{suffix}", entries, kind)
    return folder / f"A.{'F' * formatted}EGRID"


@pytest.mark.parametrize("factor", [1, 0.9, 1.1, 0])
@pytest.mark.parametrize("edited", ["TRANX", "TRANZ"])
def test_edited_faces_of_a_dipping_grid_are_noticed(tmp_path, edited, factor):
    """At 45 degrees, the middles of cells are twice as far apart, squared, as on the level."""
    _, zcorn = corner_points(np.array(flat(2000, 2001, 2010, 2012)) + np.array([0, 1, 1, 2]))
    faces = {"TRANX": np.float32([25, 0, 4.5, 0]), "TRANZ": np.float32([0.4, 0.4, 0, 0])}
    faces[edited][0] *= factor
    init = {name: own * np.float32(0.008527) for name, own in faces.items()} | {"PERMZ": np.float32([2] * 4)}
    path = egrid(tmp_path, grid={"ZCORN": np.float32(zcorn)}, init=init)
    if factor == 1:
        assert 59 / 4 <= flow(path) <= 59 / 2
    else:
        with pytest.raises(InputError, match=f"{edited} of cell .1, 1, 1."):
            flow(path)


@pytest.mark.parametrize("formatted", [False, True])
def test_egrid_with_its_init(tmp_path, formatted):
    path = egrid(tmp_path, formatted)
    assert flow(path) == pytest.approx(59 / 2)
    whole = path.read_bytes()
    for length in np.linspace(30, len(whole) - 9, 12).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            read_grid(path, "key", "PERMX")


def test_a_deck_may_take_its_grid_from_an_egrid(tmp_path, write):
    egrid(tmp_path)
    assert flow(write("GDFILE\nA /\nPERMX\n6*2 /\n")) == pytest.approx(10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"NNC1": np.int32([1]), "NNC2": np.int32([4])}}, "NNC"),
        ({"grid": {"LGR": np.array([b"FINE    "])}}, "LGR"),
        ({"grid": {"ACTNUM": np.int32([1] * 6)}}, "not those of the EGRID"),
        ({"grid": {"GRIDHEAD": np.int32([1, 9999, 9999, 9999])}}, "too many"),
        ({"init": {"TRANX": np.float32([0.04, 0, 0.0767, 0])}}, "TRANX of cell .1, 1, 1."),
    ],
)
def test_egrid_refusals(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        flow(egrid(tmp_path, **change))
