"""DOLFINx's meshes, in memory and in its own files."""

import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI  # isort: split

from dolfinx import io
from dolfinx import mesh as dmesh

from stomsfem_fx.arrays import digest
from stomsfem_fx.case import MeshSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes import build_mesh, from_dolfinx, read_mesh


def tagged(comm, cell):
    kind = dmesh.CellType[cell]
    flat = cell in ("triangle", "quadrilateral")
    mesh = dmesh.create_unit_square(comm, 4, 3, kind) if flat else dmesh.create_unit_cube(comm, 4, 3, 2, kind)
    dim = mesh.topology.dim
    cells = dmesh.locate_entities(mesh, dim, lambda x: x[0] < 0.26)
    facets = dmesh.locate_entities(mesh, dim - 1, lambda x: np.isclose(x[0], 0.5))
    mesh.topology.create_connectivity(dim - 1, dim)
    return mesh, dmesh.meshtags(mesh, dim, cells, 1), dmesh.meshtags(mesh, dim - 1, facets, 2)


def content(mesh):
    return digest(mesh.points.round(12), mesh.cells, mesh.cell_groups["1"], mesh.facet_groups["2"])


def write(folder, mesh, cell_tags, facet_tags):
    with io.XDMFFile(mesh.comm, folder / "a.xdmf", "w") as file:
        mesh.name, cell_tags.name, facet_tags.name = "my part", "rock", "faults"
        file.write_mesh(mesh)
        file.write_meshtags(facet_tags, mesh.geometry)
        file.write_meshtags(cell_tags, mesh.geometry)
    with io.VTKFile(mesh.comm, folder / "a.pvd", "w") as file:
        file.write_mesh(mesh)


def assert_tags(mesh, facet_measure):
    assert mesh.volumes.sum() == pytest.approx(1)
    assert np.array_equal(mesh.cell_groups["1"], np.flatnonzero(mesh.midpoints[:, 0] < 0.25))
    assert np.allclose(mesh.points[mesh.facet_groups["2"], 0], 0.5)
    assert facet_measure(mesh, mesh.facet_groups["2"]) == pytest.approx(1)


def test_in_memory(cell, facet_measure):
    mesh = build_mesh(MeshSpec(dolfinx=tagged(MPI.COMM_SELF, cell), names={"clay": 1, "fault": 2}, refine=1))
    assert mesh.cell_type == cell
    assert_tags(mesh, facet_measure)
    assert (list(mesh.cell_groups), list(mesh.facet_groups)) == (["clay", "1"], ["fault", "2"])


def test_its_own_files(cell, tmp_path, facet_measure):
    write(tmp_path, *tagged(MPI.COMM_SELF, cell))
    assert_tags(read_mesh(tmp_path / "a.xdmf"), facet_measure)
    assert read_mesh(next(tmp_path.glob("*.vtu"))).volumes.sum() == pytest.approx(1)


def test_a_submesh():
    mesh, cell_tags, _ = tagged(MPI.COMM_SELF, "triangle")
    assert from_dolfinx(dmesh.create_submesh(mesh, 2, cell_tags.indices)[0]).volumes.sum() == pytest.approx(
        0.25
    )


def test_refusals():
    mesh, cell_tags, facet_tags = tagged(MPI.COMM_SELF, "triangle")
    with pytest.raises(InputError, match="cell tags must be"):
        from_dolfinx(mesh, facet_tags, cell_tags)
    with pytest.raises(InputError, match="the tags are 1, 2"):
        from_dolfinx(mesh, cell_tags, facet_tags, {"well": 3})
    with pytest.raises(InputError, match="not interval"):
        from_dolfinx(dmesh.create_unit_interval(MPI.COMM_SELF, 3))


def test_three_ranks_give_the_serial_mesh(launch, tmp_path, facet_measure):
    done = launch("python", __file__, tmp_path, ranks=3, timeout=120)
    assert done.returncode == 0, done.stderr
    serial = [content(from_dolfinx(*tagged(MPI.COMM_SELF, cell))) for cell in ("triangle", "hexahedron")]
    assert done.stdout.split() == [serial[0]] * 3 + [serial[1]] * 3
    assert_tags(read_mesh(tmp_path / "a.xdmf"), facet_measure)
    pieces = read_mesh(next(tmp_path.glob("*.pvtu")))
    assert (len(pieces.cells), len(pieces.points)) == (24, 60)


if __name__ == "__main__":
    for cell in ("triangle", "hexahedron"):
        parts = tagged(MPI.COMM_WORLD, cell)
        if contents := MPI.COMM_WORLD.gather(content(from_dolfinx(*parts))):
            print(*contents)
    write(Path(sys.argv[1]), *parts)
