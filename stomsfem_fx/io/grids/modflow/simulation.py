"""A MODFLOW model as a mesh and as the source of fields."""

import re
from functools import cached_property
from math import prod
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose, listed
from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.io.grids.modflow import version6, version2005
from stomsfem_fx.io.grids.modflow.files import content, head_text, named_file, simulation_folder
from stomsfem_fx.io.grids.modflow.layers import LayeredGrid
from stomsfem_fx.io.grids.modflow.model import FlowModel, NameEntry, model_name_file, name_entries
from stomsfem_fx.io.grids.modflow.order import ORDER, is_plan_view, upright
from stomsfem_fx.io.grids.reader import HEAD_BYTES, CellGrid, MeshData, Reader, Request
from stomsfem_fx.limits import check_cell_count
from stomsfem_fx.parallel.reporting import log

_BINARY = re.compile(rb"GRID DIS[VU]?\s+VERSION")
_NAME_FILE = re.compile(r"^\s*(?:BEGIN\s+PACKAGES\b|(?:DISU?|BAS6)[ \t]+\d+[ \t]+\S*[A-Z])", re.I | re.M)
_OTHER_FILE = re.compile(r"^\s*BEGIN\s+(?:MODELS|TIMING|OPTIONS|DIMENSIONS)\s*$", re.I | re.M)
_OLDER_SUFFIXES = (".dis", ".bas", ".ba6", ".lpf", ".upw")
_GRIDS = ("DIS6", "DISV6", "DISU6")
_NO_LOSS = re.compile(r"DATA.*|LIST|GLOBAL|OC6?|IC6|OBS6|PCGN?|NWT|GMG|SIP|DE4|LMT6|HOB")
"""Entries of a name file that set no part of the equation."""
_OLDER_NAMES = {"hk": "k", "ibound": "idomain"}


class ModflowModel(Reader):
    """It is opened by any of its name files or packages, or by its binary grid file."""

    _has_warned = False

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        text = head_text(head)
        if _BINARY.match(head) or _NAME_FILE.search(text) or _OTHER_FILE.search(text):
            return True
        is_package = path.suffix.lower() in (*_OLDER_SUFFIXES, ".npf")
        return is_package and b"\0" not in head and model_name_file(path) is not None

    def mesh(self) -> Mesh:
        """It is 3D even for one layer, so that k gives whole flows, with no factor of the thickness."""
        self._model.grid.refuse_pass_through()
        self._warn_of_losses()
        return self._model.grid.mesh()[0]

    def read(self, request: Request) -> CellGrid | MeshData:
        if request.column is not None or request.axes is not None:
            raise InputError("a MODFLOW model has its own order and no columns; choose with keyword = ...")
        if not (_BINARY.match(self._head) or self._name_file or self._lone_grid_file):
            return self._without_grid(request)
        grid, name = self._model.grid, self._chosen(request)
        if request.cells and (*request.cells, 1)[:3] != grid.idomain.shape[::-1]:
            raise InputError(f"the model has {[*grid.idomain.shape[::-1]]} cells; leave out cells = ...")
        if name == "transmissivity" and (len(request.bounds or ()) == 3 or not grid.is_rectilinear):
            raise InputError(
                "the transmissivity is for a 2D mesh of a DIS grid with no rotation; a 3D mesh has the "
                'thickness itself, so give keyword = "k"'
            )
        values = self._values(name, request)
        reading = f"MODFLOW model, {name}, {ORDER}"
        if not grid.is_level and name != "transmissivity":
            reading += ", layers made level"
        if grid.is_rectilinear:
            edges = grid.edges(grid.origin)
            return upright(values, reading, edges=edges, is_placed=True, no_data="of an inactive cell")
        mesh, owner = grid.mesh()
        return MeshData(mesh, values.ravel()[owner], reading)

    def _chosen(self, request: Request) -> str:
        names = ["idomain", "top", "botm", "thickness"]
        keyword = request.keyword or ("idomain" if request.key.startswith("mesh.") else "k")
        keyword = _OLDER_NAMES.get(keyword.lower(), keyword)
        name = choose("array", keyword, ["k", "k22", "k33", "transmissivity", *names])
        if name not in names and not self._model.conductivities:
            raise InputError("no conductivities are here; give the name file of a model with NPF, LPF or UPW")
        return name

    def _values(self, name: str, request: Request) -> Floats:
        """In MODFLOW's order, with NaN in inactive cells unless they are asked for as such."""
        grid = self._model.grid
        if name == "idomain":
            grid.refuse_pass_through()
            return np.maximum(grid.idomain, 0)
        geometry = {
            "top": grid.surfaces[:-1],
            "botm": grid.surfaces[1:],
            "thickness": grid.thickness,
        }
        if name not in geometry:
            self._warn_of_losses()
        values = geometry[name] if name in geometry else self._conductivity(name, request)
        return np.where(grid.active, values, np.nan)

    def _conductivity(self, name: str, request: Request) -> Floats:
        grid, given = self._model.grid, self._model.conductivities
        if any(entry.kind == "HFB6" for entry in self._entries):
            raise InputError(
                "the HFB package puts barriers between cells, which the conductivities leave out"
            )
        self._model.refuse_turned_axes()
        grid.refuse_pass_through()
        k, k22, k33 = given["k"] * grid.stretch, given["k22"] * grid.stretch, given["k33"] / grid.stretch
        is_plan = is_plan_view(k.shape, request)
        others = [k22] if is_plan or len(k) == 1 else [k22, k33]
        is_alone = name in ("k", "transmissivity") and not request.all_keywords & {"K22", "K33"}
        if is_alone and not all(np.allclose(own[grid.active], k[grid.active], atol=0) for own in others):
            log.warning(
                "%s: the model is anisotropic; for its own flow, give k, k22 and k33 as a list", self.path
            )
        if name == "k" and is_plan:
            log.warning(
                '%s: with k, flows in 2D are per unit thickness; "transmissivity" gives whole ones', self.path
            )
        return {"k": k, "k22": k22, "k33": k33, "transmissivity": given["k"] * grid.thickness}[name]

    def _warn_of_losses(self) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        read = (*_GRIDS, "NPF6", *version2005.PACKAGES)
        kinds = dict.fromkeys(entry.kind for entry in self._entries if entry.kind not in read)
        if unread := [kind.removesuffix("6") for kind in kinds if not _NO_LOSS.fullmatch(kind)]:
            log.warning(
                "%s: packages %s are not read; the case's loads take their place", self.path, listed(unread)
            )
        if self._model.is_convertible:
            log.warning("%s: convertible cells are taken as confined, with their full thickness", self.path)
        if not self._model.grid.is_level:
            log.warning(
                "%s: layers are meshed level, with their mean thickness; each cell's own thickness is in the "
                "k, k22 and k33 of this file, and in no other field",
                self.path,
            )

    @cached_property
    def _head(self) -> bytes:
        return read_bytes(self.path, None, first=HEAD_BYTES)

    @cached_property
    def _name_file(self) -> Path | None:
        if _BINARY.match(self._head):
            return None
        return self.path if _NAME_FILE.search(content(self.path)) else model_name_file(self.path)

    @cached_property
    def _entries(self) -> list[NameEntry]:
        return name_entries(self._name_file) if self._name_file else []

    @cached_property
    def _model(self) -> FlowModel:
        if _BINARY.match(self._head):
            return FlowModel(version6.read_binary_grid(self.path, self._head), {})
        if self._name_file is None:
            return self._without_name_file()
        if any(entry.kind == "DISU" for entry in self._entries):
            raise InputError(version6.UNSTRUCTURED)
        if any(entry.kind in ("DIS", "BAS6") and entry.unit for entry in self._entries):
            return version2005.read_older_model(self._name_file, self._entries)
        if not re.search(r"^\s*END\s+PACKAGES", content(self._name_file), re.I | re.M):
            raise InputError("the PACKAGES block has no end; the file may be cut short", file=self._name_file)
        is_simulation = any(entry.kind == "GWF6" for entry in name_entries(self.path))
        folder = self.path.parent if is_simulation else simulation_folder(self._name_file)
        files = {entry.kind: entry.file for entry in self._entries}
        if not (kind := next((kind for kind in _GRIDS if kind in files), None)):
            raise InputError("the model has no DIS6 or DISV6 package", file=self._name_file)
        grid = version6.read_grid_package(named_file(files[kind], folder), folder)
        if "NPF6" not in files:
            return FlowModel(grid, {})
        return version6.read_flow_package(named_file(files["NPF6"], folder), grid, folder)

    @cached_property
    def _lone_grid_file(self) -> Path | None:
        """For a package that was copied out of its simulation: itself if it is the grid, or one beside it."""
        if version6.Package(self.path).has("botm"):
            return self.path
        grids = [self.path.with_suffix(suffix) for suffix in (".dis", ".disv")]
        return next((file for file in grids if file.exists() and file != self.path), None)

    def _without_name_file(self) -> FlowModel:
        if self._lone_grid_file is None:
            raise InputError("there is no grid here; give the model's name file, or a DIS file with BOTM")
        grid = version6.read_grid_package(self._lone_grid_file)
        npf = self.path.with_suffix(".npf") if self._lone_grid_file == self.path else self.path
        return version6.read_flow_package(npf, grid) if npf.exists() else FlowModel(grid, {})

    def _without_grid(self, request: Request) -> CellGrid:
        """An NPF file alone has arrays of the size that the case gives."""
        if not (size := request.cells or request.default):
            raise InputError(
                "there is no grid here; give the model's name file, or cells = [ncol, nrow, nlay]"
            )
        check_cell_count(prod(size))
        layers, *plan = (*size, 1)[2::-1]
        surfaces = np.broadcast_to(-np.arange(layers + 1.0)[:, None, None], (layers + 1, *plan))
        model = version6.read_flow_package(
            self.path, LayeredGrid(surfaces, np.ones((layers, *plan)), (0, 0), 0)
        )
        model.refuse_turned_axes()
        name = choose("array", request.keyword or "k", [*model.conductivities])
        return upright(model.conductivities[name], f"MODFLOW array, {name}, {ORDER}")
