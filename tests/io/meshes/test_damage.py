"""Damaged and oversized files give one message, never a crash or a part of the mesh."""

import contextlib

import h5py
import meshio
import numpy as np
import pytest

from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes import read_mesh

WRITTEN = {
    "inline.xdmf": {"data_format": "XML"},
    "text.vtu": {"binary": False},
    "plain.vtu": {"compression": None},
    "packed.vtu": {"compression": "zlib"},
}


@pytest.fixture(params=["22_text", "22_binary", "41_text", "41_binary", *WRITTEN])
def content(request, data, tmp_path):
    if request.param not in WRITTEN:
        return (data / f"strip_{request.param}.msh").read_bytes()
    strip = meshio.read(data / "strip_22_text.msh")
    strip.field_data = {}
    meshio.write(tmp_path / request.param, strip, **WRITTEN[request.param])
    return (tmp_path / request.param).read_bytes()


def test_a_file_cut_anywhere_is_refused(content, tmp_path):
    end = len(content.rstrip())
    for size in [*range(0, end, end // 40), *range(end - 20, end)]:
        (tmp_path / "cut").write_bytes(content[:size])
        with pytest.raises(InputError, match=r"truncated|damaged|empty"):
            read_mesh(tmp_path / "cut")


@pytest.mark.filterwarnings("error")
def test_spoilt_bytes_never_crash(content, tmp_path):
    random, refused = np.random.default_rng(0), 150
    for _ in range(150):
        start = random.integers(len(content))
        patch = [b"", b"9", b"-", b" ", b"999999999999", random.bytes(1)][random.integers(6)]
        (tmp_path / "spoilt").write_bytes(content[:start] + patch + content[start + 1 :])
        with contextlib.suppress(InputError):
            assert read_mesh(tmp_path / "spoilt").volumes.min() > 0
            refused -= 1
    assert refused > 15


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9999999999999\n$EndNodes\n", "fewer numbers"),
        ("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Elements\n1 9999999999 1 2\n$EndElements\n", "limit"),
        ("$MeshFormat\n4 0 8\n$EndMeshFormat\n", "msh41"),
        ('<VTKFile type="UnstructuredGrid"><Piece NumberOfCells="9999999999"/></VTKFile>', "limit"),
        ('<VTKFile type="ImageData"/>', "not an UnstructuredGrid"),
        ('<!DOCTYPE Xdmf [<!ENTITY a "aaaa">]><Xdmf>&a;</Xdmf>', "entities"),
        ("<Xdmf><Domain/></Xdmf>", "no <Grid>"),
        ("solid part\n", "not a Gmsh"),
    ],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / "a")


def test_the_hdf5_file_may_be_huge_cut_or_missing(tmp_path):
    path, heavy = tmp_path / "a.xdmf", tmp_path / "a.h5"
    meshio.write(path, meshio.Mesh([[0, 0], [1, 0], [0, 1]], [("triangle", [[0, 1, 2]])]))
    with h5py.File(heavy, "w") as store:
        store.create_dataset("data0", (10**11, 2), float, chunks=(100, 2))
    with pytest.raises(InputError, match="limit"):
        read_mesh(path)
    heavy.write_bytes(heavy.read_bytes()[:500])
    with pytest.raises(InputError, match=r"a\.h5 is truncated"):
        read_mesh(path)
    heavy.unlink()
    with pytest.raises(InputError, match=r"a\.h5: no such file"):
        read_mesh(path)


def test_a_truncated_mesh_stops_two_ranks_with_one_message(launch, root, tmp_path):
    (tmp_path / "cut.msh").write_bytes((root / "meshes" / "bracket.msh").read_bytes()[:90_000])
    case = root / "examples" / "bracket.toml"
    done = launch(
        "stomsfem", "info", case, "--set", f"mesh.file='{tmp_path / 'cut.msh'}'", ranks=2, timeout=120
    )
    assert done.returncode == 2
    assert done.stderr.count("is truncated") == 1 and "cut.msh" in done.stderr
