"""Models that flopy writes, against the arrays that it was given and exact flows."""

import numpy as np
import pytest

from stomsfem_fx import InputError, Study
from stomsfem_fx.io.grids.formats import open_reader
from stomsfem_fx.io.grids.grid_file import read_grid
from stomsfem_fx.io.grids.reader import Request

flopy = pytest.importorskip("flopy")

DELR, DELC = np.array([10.0, 30, 5, 15]), np.array([4.0, 1, 7])
SHAPE = (2, 3, 4)
K = np.random.default_rng(1).integers(1, 99, (3, *SHAPE)) / 4
DIS = {"nlay": 2, "nrow": 3, "ncol": 4, "delr": DELR, "delc": DELC, "top": 20.0, "botm": [18.0, 10.0]}
LAYERS = {"k": [3.0, 0.5]}
LAYERED_FLOW = (3 * 2 + 0.5 * 8) * DELC.sum() / DELR.sum()


def simulation(folder, npf=LAYERS, disv=None, more=None, **dis):
    whole = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(whole)
    flopy.mf6.ModflowIms(whole)
    model = flopy.mf6.ModflowGwf(whole, modelname="m")
    if disv:
        flopy.mf6.ModflowGwfdisv(model, nlay=2, top=20.0, botm=[18.0, 10.0], **disv)
    else:
        flopy.mf6.ModflowGwfdis(model, **DIS | dis)
    flopy.mf6.ModflowGwfnpf(model, **npf)
    if more:
        more(model)
    whole.write_simulation(silent=True)
    return folder / "mfsim.nam"


def flow(file, sides=("left", "right"), keywords=("k",), mesh=None, **choice):
    fields = [{"file": str(file), "keyword": keyword, **choice} for keyword in keywords]
    case = {
        "mesh": mesh or {"file": str(file)},
        "medium": {"base": 1, "scale": fields if len(fields) > 1 else fields[0]},
        "loads": {"default": {"dirichlet": [{"on": sides[0], "value": 1}, {"on": sides[1], "value": 0}]}},
        "outputs": {"q": {"flux": sides[1]}},
    }
    model = Study(case).build()
    return model(model.draw(1)).item()


def as_modflow(file, keyword):
    return read_grid(file, "medium.scale.0", keyword)[::-1, ::-1]


@pytest.mark.parametrize("way", ["internal", "layered", "text", "binary", "whole binary", "wrapped"])
def test_every_way_that_flopy_writes_arrays(tmp_path, way):
    def stored(name, values):
        if way == "layered":
            return [{"data": layer * 2, "factor": 0.5, "iprn": 1} for layer in values]
        if way == "whole binary":
            return {"data": values * 2, "factor": 0.5, "filename": f"{name}.bin", "binary": True}
        return values

    def more(model):
        if way in ("text", "binary"):
            model.set_all_data_external(binary=way == "binary", external_data_folder="the arrays")
        model.simulation_data.max_columns_of_data = 3 if way == "wrapped" else 20

    idomain = np.ones(SHAPE, int)
    idomain[0, 0, 1], idomain[1, 2, 3] = 0, -1
    npf = {name: stored(name, values) for name, values in zip(("k", "k22", "k33"), K, strict=True)}
    file = simulation(tmp_path, npf | {"k33overk": True}, more=more, idomain=idomain)
    for name, keyword, values in (
        ("mfsim.nam", "k", K[0]),
        ("m.nam", "k22", K[1]),
        ("m.npf", "k33", K[0] * K[2]),
    ):
        expected = np.where(idomain > 0, values, np.nan)
        np.testing.assert_array_equal(as_modflow(tmp_path / name, keyword), expected)
    assert (as_modflow(file.with_name("m.dis"), "idomain") == (idomain > 0)).all()


def test_flow_along_and_across_layers(tmp_path):
    npf = LAYERS | {"k22": [2.0, 4.0], "k22overk": True, "k33": [0.1, 0.2]}
    file, all_three = simulation(tmp_path, npf, xorigin=5e5, yorigin=4e6), ("k", "k22", "k33")
    assert flow(file, keywords=all_three) == pytest.approx(LAYERED_FLOW)
    assert flow(file, ("z > 19.999999", "z < 10.000001"), all_three) == pytest.approx(60 * 12 / (20 + 40))


def test_inactive_rows_and_the_north(tmp_path):
    idomain = np.ones(SHAPE, int)
    idomain[0, 0], idomain[1, 0] = 0, -1
    file = simulation(tmp_path, idomain=idomain)
    assert flow(file) == pytest.approx(LAYERED_FLOW * 8 / 12)
    assert flow(file, mesh={"cells": [12, 8], "size": [60, 8]}, layer=1) == pytest.approx(3 * 8 / 60)


def test_one_layer_of_uneven_thickness_has_modflows_flow(tmp_path):
    thickness = np.array([10, 0.1, 4, 25])
    file = simulation(tmp_path, {"k": 3.0}, nlay=1, botm=np.tile(20 - thickness, (1, 3, 1)))
    exact = 12 / (DELR / (3 * thickness)).sum()
    assert flow(file) == pytest.approx(exact)
    plan = {"cells": [12, 1], "size": [60, 12]}
    assert flow(file, keywords=["transmissivity"], mesh=plan) == pytest.approx(exact)
    with pytest.raises(InputError, match="a 3D mesh has the thickness"):
        flow(file, keywords=["transmissivity"])


def test_vertical_conductance_of_uneven_layers(tmp_path):
    botm = np.broadcast_to([[[19, 17, 15, 11]], [[10, 10, 10, 10]]], SHAPE)
    file = simulation(tmp_path, {"k": 2.0}, botm=botm)
    resistance = (np.array([4.5, 5.5])[:, None, None] / as_modflow(file, "k33")).sum(axis=0)
    assert resistance == pytest.approx(np.full((3, 4), 10 / 2))


def test_a_rotated_grid(tmp_path):
    file = simulation(
        tmp_path, {"k": np.broadcast_to([[1.0], [2], [5]], SHAPE)}, angrot=30, xorigin=9, yorigin=2
    )
    assert flow(file, ("first_column", "last_column")) == pytest.approx(10 * (4 + 2 + 35) / 60)
    data = open_reader(file).read(Request(keyword="k"))
    theirs = flopy.discretization.StructuredGrid(DELC, DELR, xoff=9, yoff=2, angrot=30)
    centres = np.stack([theirs.xcellcenters, theirs.ycellcenters], axis=-1)
    assert data.mesh.midpoints[data.values == 5][:4, :2] == pytest.approx(centres[2])


def vertex_grid(*rings):
    points = [(0, 0), (25, 0), (60, 0), (0, 12), (35, 12), (60, 12)]
    cells = [[at, 0.0, 0.0, len(ring), *ring] for at, ring in enumerate(rings)]
    return {
        "ncpl": len(rings),
        "nvert": 6,
        "vertices": [[at, *xy] for at, xy in enumerate(points)],
        "cell2d": cells,
    }


@pytest.mark.parametrize("rings", [[(0, 3, 4, 1), (1, 4, 5, 2, 1)], [(0, 3, 4, 1), (1, 4, 5), (1, 5, 2)]])
def test_vertex_grids(tmp_path, rings):
    assert flow(simulation(tmp_path, disv=vertex_grid(*rings))) == pytest.approx(LAYERED_FLOW)


def test_a_binary_grid_file(tmp_path):
    numbers = {"NCELLS": 24, "NLAY": 2, "NROW": 3, "NCOL": 4, "NJA": 24, "XORIGIN": 0.0, "YORIGIN": 0.0}
    numbers |= {
        "ANGROT": 0.0,
        "DELR": DELR,
        "DELC": DELC,
        "TOP": [20.0] * 12,
        "BOTM": [18.0] * 12 + [10.0] * 12,
    }
    numbers |= {"IA": range(1, 26), "JA": range(1, 25), "IDOMAIN": [1] * 24, "ICELLTYPE": [0] * 24}
    head = [line.ljust(49) for line in ("GRID DIS", "VERSION 1", "NTXT 16", "LENTXT 100")]
    body = b""
    for name, values in numbers.items():
        is_real, size = np.array(values).dtype.kind == "f", f"1 {np.size(values)}" if np.ndim(values) else "0"
        head.append(f"{name} {'DOUBLE' if is_real else 'INTEGER'} NDIM {size}".ljust(99))
        body += np.array(values, "<f8" if is_real else "<i4").tobytes()
    (grb := tmp_path / "m.dis.grb").write_bytes("\n".join([*head, ""]).encode() + body)
    assert flow(simulation(tmp_path), mesh={"file": str(grb)}) == pytest.approx(LAYERED_FLOW)
    grb.write_bytes(grb.read_bytes()[:-150])
    with pytest.raises(InputError, match="cut short"):
        as_modflow(grb, "top")


def test_packages_written_by_hand(tmp_path):
    npf = "begin options\nend options\nbegin griddata\nk\ninternal factor 0\n12*3.D0 12*5d-1\nend griddata\n"
    (file := tmp_path / "a.npf").write_text(npf, encoding="utf-16", newline="\r\n")
    assert flow(file, mesh={"cells": [4, 3, 2]}) == pytest.approx(1.75)
    (tmp_path / "a.dis").write_text(
        "\ufeffbegin options\n xorigin 1.0D2\nend options\nbegin dimensions\n nlay 2\n nrow 3\n ncol 4\n"
        "end dimensions\nbegin griddata\ndelr\nconstant 15\ndelc\nconstant 4\ntop\nconstant 20\n"
        "botm layered\nconstant 18\nconstant 10\nend griddata\n"
    )
    assert flow(file, ("left", "x > 159.99999")) == pytest.approx(LAYERED_FLOW)


def barrier(model):
    flopy.mf6.ModflowGwfhfb(model, stress_period_data=[[(0, 0, 0), (0, 0, 1), 1e-6]])


def second_model(model):
    flopy.mf6.ModflowGwfdis(flopy.mf6.ModflowGwf(model.simulation, modelname="other"))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"more": barrier}, "HFB"),
        ({"more": second_model}, "several models.*m.nam, other.nam"),
        ({"npf": {"k": 1.0, "k22": 2.0, "angle1": 30.0}}, "ANGLE1"),
        ({"npf": {"k": 1.0, "k22": 2.0}, "angrot": 30}, "rotation of 30"),
        ({"nlay": 3, "botm": [3, 2, 1], "idomain": [1, -1, 1], "npf": {"k": 1}}, "pass-through.*layer 2"),
        ({"botm": [18, 19]}, "bottom is not below"),
        ({"disv": vertex_grid((0, 3, 4, 5, 2, 1))}, "6 vertices"),
    ],
)
def test_refusals(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        flow(simulation(tmp_path, **changes))


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("m.dis", "END griddata", "", "m.dis.*cut short"),
        ("m.dis", "NROW  3", "NROW  999999999", "too many"),
        ("m.dis", "NROW  3", "NJA 3", "DISU"),
        ("m.dis", "NROW  3", "NROW three", "damaged"),
        ("m.npf", "icelltype", "k3", "'k3'"),
        ("m.nam", "m.npf", "gone.npf", "gone.npf"),
    ],
)
def test_damaged_files(tmp_path, capfd, name, old, new, cause):
    file = simulation(tmp_path)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        as_modflow(file, "k")
    assert capfd.readouterr() == ("", "")


def test_what_is_not_read_is_told(tmp_path, caplog):
    npf = LAYERS | {"icelltype": 1, "k33": 0.1}
    flow(simulation(tmp_path, npf, more=lambda model: flopy.mf6.ModflowGwfrcha(model)))
    for words in ("RCH are not read", "convertible", "anisotropic"):
        assert words in caplog.text


def test_an_older_model_written_by_hand(tmp_path):
    (file := tmp_path / "A.NAM").write_text("list 6 a.lst\ndis 11 A.DIS\nbas6 12 a.bas\nlpf 13 a.lpf\n")
    (tmp_path / "a.dis").write_text("1 1 2 1 4 2\n0\n" + "CONSTANT 4\n" * 3 + "CONSTANT 1\n1 1 1 SS\n")
    (tmp_path / "a.bas").write_text("FREE\nCONSTANT 1\n-999\nCONSTANT 0\n")
    lpf = "# note\n0 -1E30 0\n0\n0\n1\n0\n0\nINTERNAL 0 {}\nCONSTANT 1\n"
    (tmp_path / "a.lpf").write_text(lpf.format("(FREE) 0\n2*2.5D0"))
    assert flow(file) == pytest.approx(2.5 * 3 * 4 / 8)
    (tmp_path / "a.lpf").write_text(lpf.format("(2F5.2) 0\n  250  250"))
    with pytest.raises(InputError, match="decimal points"):
        flow(file)


@pytest.mark.filterwarnings("ignore:The program")
@pytest.mark.parametrize(
    ("free", "outside", "upw"),
    [(True, None, False), (False, None, True), (True, "ref", False), (False, "ref", False)],
)
def test_older_models(tmp_path, free, outside, upw):
    model = flopy.modflow.Modflow(
        "m", version="mfnwt" if upw else "mf2005", model_ws=tmp_path, external_path=outside
    )
    flopy.modflow.ModflowDis(model, **DIS)
    ibound = np.ones(SHAPE, int)
    ibound[0, 0, :2] = -1, 0
    flopy.modflow.ModflowBas(model, ibound, ifrefm=free)
    model.array_free_format = free
    package = flopy.modflow.ModflowUpw if upw else flopy.modflow.ModflowLpf
    package(model, hk=K[0], chani=[2, -1], hani=K[1], layvka=[1, 0], vka=K[2])
    model.modelgrid.set_coord_info(xoff=100, yoff=50)
    model.write_input()
    expected = {"hk": K[0], "k22": K[0] * [2 + 0 * K[1, 0], K[1, 1]], "k33": [K[0, 0] / K[2, 0], K[2, 1]]}
    for name, (keyword, values) in zip(("m.nam", "m.dis", "m.bas"), expected.items(), strict=True):
        np.testing.assert_allclose(as_modflow(tmp_path / name, keyword), np.where(ibound, values, np.nan))
    edges = open_reader(tmp_path / "m.nam").read(Request()).edges
    assert [own.tolist() for own in edges] == [[100, 110, 140, 145, 160], [50, 57, 58, 62], [10, 18, 20]]
