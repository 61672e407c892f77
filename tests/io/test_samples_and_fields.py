import csv

import h5py
import meshio
import numpy as np
import pytest

from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.io.results.samples_csv import write_samples
from stomsfem_fx.io.results.xdmf import write_fields

AWKWARD = ["<b>=1+1", 'a/b:c & "d"', "é 水"]


def test_samples_read_back_exactly(tmp_path):
    table = np.random.default_rng(0).integers(-(2**63), 2**63 - 1, (70_000, 2)).view(float)
    table[:3] = [[0, 1e22], [np.inf, -np.inf], [5e-324, np.nan]]
    write_samples(tmp_path / "samples.csv", ["default.centre", "x-wave.out_1"], table)
    assert (tmp_path / "samples.csv").read_text().startswith("default.centre,x-wave.out_1\n0.0,")
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "samples.csv", delimiter=",", skiprows=1), table)


def test_names_stay_text_in_spreadsheets(tmp_path):
    names = [*AWKWARD, "a,b", "=1+1.u", "-x.u", " @a.u", "a;=1+1"]
    write_samples(tmp_path / "samples.csv", names, np.ones((1, len(names))))
    with open(tmp_path / "samples.csv", encoding="utf-8", newline="") as file:
        header, row = csv.reader(file)
    assert header == [*AWKWARD, "a,b", "'=1+1.u", "'-x.u", "' @a.u", "a;'=1+1"]
    assert row == ["1.0"] * len(names)


@pytest.mark.parametrize(
    ("cell", "frame"),
    [("triangle", [1, 2]), ("quadrilateral", [1, 3]), ("tetrahedron", [1, 2, 3]), ("hexahedron", [1, 3, 4])],
)
@pytest.mark.parametrize("mirror", [1, -1])
def test_fields_read_back_with_meshio(tmp_path, cell, frame, mirror):
    box = box_mesh((3, 2, 2)[: len(frame)], cell=cell)
    mesh = type(box)(box.points * [mirror, 1, 1][: box.dim], box.cells, cell)
    mean, std = np.random.default_rng(0).random((2, len(AWKWARD), len(mesh.points)))
    write_fields(tmp_path / "fields.xdmf", mesh, AWKWARD, mean, std)
    found = meshio.read(tmp_path / "fields.xdmf")
    for index, name in enumerate(AWKWARD):
        np.testing.assert_array_equal(found.point_data[f"{name}.mean"], mean[index])
        np.testing.assert_array_equal(found.point_data[f"{name}.std"], std[index])
    np.testing.assert_array_equal(found.points, mesh.points)
    # In VTK's order these vertices are the first one's neighbours, and they make a right-handed frame.
    corners = found.points[found.cells[0].data]
    volumes = np.linalg.det(corners[:, frame] - corners[:, :1]) / box.cells_per_voxel
    np.testing.assert_allclose(volumes, 1 / len(mesh.cells))


def test_fields_without_a_standard_deviation(tmp_path):
    write_fields(tmp_path / "fields.xdmf", box_mesh((2, 2)), ["default"], np.ones((1, 9)), None)
    assert list(meshio.read(tmp_path / "fields.xdmf").point_data) == ["default.mean"]
    with h5py.File(tmp_path / "fields.h5") as file:
        assert file.attrs["format"] == 1
