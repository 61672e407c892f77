"""The first stage: the discrete problem that a case describes, before any method is applied to it."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from stomsfem_fx.arrays import Floats, digest
from stomsfem_fx.case import Case, case_from_dict, load_case
from stomsfem_fx.case.frame import coordinates_named
from stomsfem_fx.case.spec import file_fields
from stomsfem_fx.fem import Discretisation, Functional, build_loads, work
from stomsfem_fx.fem.native.gather import gather_case
from stomsfem_fx.fem.near_wells import cells_near_wells
from stomsfem_fx.fem.solver_choice import fastest_solver
from stomsfem_fx.geometry import Blocks, build_blocks
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.interfaces.selection import Methods
from stomsfem_fx.io.grids.grid_file import DataFiles
from stomsfem_fx.io.meshes import build_mesh
from stomsfem_fx.linalg import Solvers
from stomsfem_fx.media import AffineMedium, build_medium
from stomsfem_fx.media.contrast import Contrast
from stomsfem_fx.media.default_blocks import choose_blocks
from stomsfem_fx.media.load_variables import laws_of
from stomsfem_fx.online.fine_level import FineSolves
from stomsfem_fx.parallel import Comm, together
from stomsfem_fx.parallel.memory import require_memory
from stomsfem_fx.sampling import Scales
from stomsfem_fx.sampling.output_scales import output_scales

type Tables = Mapping[str, Mapping[str, Any]]
"""Some tables of a case file, by name."""


def read(
    comm: Comm, case: str | PathLike[str] | Mapping[str, Any], overrides: Sequence[str] = ()
) -> "Problem":
    """Collective. From a case file, or a dict of the same tables."""
    with together(comm):
        checked = (
            case_from_dict(case, overrides=overrides)
            if isinstance(case, Mapping)
            else load_case(Path(case), overrides)
        )
        Methods.of(checked)  # a misspelt method is reported before a large mesh is read
    return Problem(comm, checked)


class Problem:
    """The mesh, the medium, the operator, the loads and the outputs: whole, and the same, on every rank."""

    def __init__(self, comm: Comm, case: Case) -> None:
        self.comm = comm
        self.given = case
        """`changed` adds a plan's keys to ``case``, and leaves ``given`` as the user wrote it."""
        self.case = case = gather_case(comm, case)
        self.files = DataFiles(dict(file_fields(case)), getattr(case.mesh, "scale", None) or 1.0)
        with together(comm), self.files.opened():
            solvers = Solvers(**dict(case.solvers))
            solvers.try_options()
            self.mesh = build_mesh(case.mesh, coordinates_named(case))
            self.medium = build_medium(case.medium, self.mesh)
            if case.coarse.is_given:
                self.blocks = build_blocks(self.mesh, case.coarse)
            self.fem = Discretisation(self.mesh, self.medium.scale, solvers)
            self.variables = laws_of(case.variables)
            """Those that multiply the loads' data."""
            self.loads = build_loads(case, self.fem)
            if len(focus := cells_near_wells(self.mesh, self.loads)):
                self.medium = self.medium.focused_on(focus)
        self.columns = [f"{load.name}.{output.name}" for load in self.loads for output in load.outputs]
        self._solves: dict[str, FineSolves] = {}

    def changed(self, tables: Tables) -> Self:
        """The same problem with these tables of blocks and methods in place of the case's."""
        changed = copy(self)
        changed.case = self.case.with_tables(tables)
        for name in ("methods", "model_key"):
            vars(changed).pop(name, None)
        if changed.case.tables()["coarse"] != self.case.tables()["coarse"]:
            for name in ("blocks", "medium_key"):
                vars(changed).pop(name, None)
        return changed

    @cached_property
    def methods(self) -> Methods:
        """Those that ``case`` names, with the defaults for the rest."""
        return Methods.of(self.case)

    @cached_property
    def blocks(self) -> Blocks:
        coarse = self.case.coarse
        return build_blocks(self.mesh, coarse) if coarse.is_given else choose_blocks(self.medium)

    def fine_solves(self, solver: str) -> FineSolves:
        """All changed problems share it, and so its symbolic analysis."""
        if solver not in self._solves:
            self._solves[solver] = FineSolves(self.fem, self.loads, solver)
        return self._solves[solver]

    def fine_teams(self) -> AbstractContextManager[None]:
        """Collective. Within it ``fine.ranks`` ranks share each fine solve that is dealt out."""
        return self.fine_solves(self.case.fine.solver).in_teams(self.comm, self.case.fine.ranks)

    def fine_seconds(self, solver: str) -> float:
        """Counted, for drawing one sample's kappa and solving on it."""
        return self.fine_solves(solver).work + work.fine_kappa(self.medium)

    def require_room_to_solve(self, solver: str) -> None:
        ranks = min(self.case.fine.ranks, self.comm.size)
        cure = 'Use fewer cells, fine.solver = "multigrid", or fine.ranks over several nodes.'
        require_memory(work.fine_bytes(self.mesh, solver) / ranks, "a fine solve", "mesh", cure)

    @cached_property
    def fastest_solver(self) -> str:
        """For the fine model, unless the case says how to solve."""
        return fastest_solver(self.fem, self.case.fine)

    @cached_property
    def scales(self) -> Scales:
        return output_scales(self.fem, self.medium, self.loads)

    @cached_property
    def contrast(self) -> Contrast | None:
        return Contrast.of(self.medium) if isinstance(self.medium, AffineMedium) else None

    @cached_property
    def datums(self) -> Floats:
        """(loads, 1)"""
        return np.array([[load.datum] for load in self.loads])

    @cached_property
    def node_volumes(self) -> Floats:
        """The weights of an L2 norm."""
        return Functional(np.ones(len(self.mesh.cells))).vector(self.fem)

    @cached_property
    def medium_key(self) -> str:
        """Of the mesh, blocks and medium by content, so that an edited data file changes it."""
        return digest(self.mesh.points, self.mesh.cells, self.blocks.labels, self.medium.fingerprint())

    @cached_property
    def model_key(self) -> str:
        """Of all that a model depends on, except the loads."""
        methods, identity = self.methods, registry().identity
        upscaling = digest(identity(methods.parametrizer), identity(methods.upscaler))
        return digest(self.medium_key, upscaling, identity(methods.surrogate))

    @cached_property
    def loads_key(self) -> str:
        parts: list[object] = [self.columns]
        for load in self.loads:
            fem = load.on(self.fem)
            for own in load.components:
                parts += [own.rhs.vector(fem), own.dirichlet_nodes, own.dirichlet_values]
                for output in own.outputs:
                    parts += [output.functional and output.functional.vector(fem), output.flux_weights]
                    parts += output.extreme or ()
            parts += [*load.matrix_key[1:], *(own.variable for own in load.variations)]
        return digest(*parts, *(spec.law for spec in self.case.variables.values()))
