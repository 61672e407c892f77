"""Entities with the same surroundings, which pool their snapshots, and the norm on each."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array

from stomsfem_fx.interfaces import Floats, Ints, UpscalingContext, digest, shared_map
from stomsfem_plugins.upscalers.gmsfem.skeleton import Entity, Skeleton
from stomsfem_plugins.upscalers.gmsfem.sources import Sources
from stomsfem_plugins.upscalers.sparse_rows import dense_part

_VALUES_AT_ONCE = 2**24
"""128 MB of extensions. A larger block solves for one entity at a time."""


class Pools:
    """Collective. ``kappa`` is a typical draw; the norm is energy + ``mass_weight`` * L2 norm squared.

    Blocks of one *kind* are translates with the same medium, Dirichlet nodes and sort of load. Without
    ``share`` each entity is a pool of its own.
    """

    def __init__(
        self,
        context: UpscalingContext,
        skeleton: Skeleton,
        sources: Sources,
        kappa: Floats,
        mass_weight: float,
        share: bool,
    ) -> None:
        self._fem, self._skeleton, self._mass_weight = context.fem, skeleton, mass_weight
        blocks = skeleton.blocks

        def kind_of(block: int) -> str:
            medium = context.medium_fingerprint(block)
            return digest(sources.geometries[block], medium, sources.features(block), self._layout(block))

        kinds: dict[str, list[int]] = defaultdict(list)
        for block, kind in enumerate(shared_map(context.comm, kind_of, [1.0] * len(blocks))):
            kinds[kind].append(block)
        self._kind = np.empty(len(blocks), dtype=int)
        self._kappa = np.empty_like(kappa)
        for number, members in enumerate(kinds.values()):
            cells = np.array([blocks.cells(block) for block in members])
            self._kind[members] = number
            self._kappa[cells] = np.exp(np.log(kappa[cells]).mean(axis=0))
        first = [members[0] for members in kinds.values()]
        costs = [len(blocks.cells(block)) * len(skeleton.rows(block)) for block in first]
        self._norms = shared_map(context.comm, lambda kind: self._block_norms(first[kind]), costs)

        pools: dict[object, list[Entity]] = defaultdict(list)
        for number, entity in enumerate(skeleton.entities):
            pools[self._surroundings(entity) if share else number].append(entity)
        self.members: Sequence[Sequence[Entity]] = list(pools.values())

    def norm(self, entity: Entity) -> Floats:
        """Of a trace on the entity, extended harmonically and zero on the rest of the skeleton."""
        return np.sum([self._norms[kind][start] for kind, start in self._places(entity)], axis=0)

    def conductances(self, entity: Entity) -> Floats:
        """(rows, rows + parents): how well the cells along the entity link its nodes."""
        return dense_part(self._graph, entity.rows, np.concatenate([entity.rows, entity.parents]))

    def _places(self, entity: Entity) -> tuple[tuple[int, int], ...]:
        rows = self._skeleton.rows
        return tuple(
            (self._kind[block], int(rows(block).searchsorted(entity.rows[0]))) for block in entity.blocks
        )

    def _surroundings(self, entity: Entity) -> object:
        parents = self._skeleton.rows(entity.blocks[0]).searchsorted(entity.parents)
        return self._places(entity), parents.tobytes(), entity.order

    def _layout(self, block: int) -> Ints:
        """For each of the block's rows, the position among them at which its entity starts; Dirichlet: -1."""
        entities = self._skeleton.entity_of_row[self._skeleton.rows(block)]
        _, first, inverse = np.unique(entities, return_index=True, return_inverse=True)
        return np.where(entities < 0, -1, first[inverse])

    def _block_norms(self, block: int) -> dict[int, Floats]:
        fem, cells = self._fem, self._skeleton.blocks.cells(block)
        nodes = self._skeleton.nodes_of(block)
        fixed = np.flatnonzero(self._skeleton.contains[nodes])
        system = fem.elements(cells).system(fixed, fem.solvers.cell)
        kappa = self._kappa[cells]
        stiffness = system.assemble(kappa)[fixed]
        mass = self._mass_weight * fem.node_volumes(cells)
        layout = self._layout(block)
        starts = np.unique(layout[layout >= 0])
        norms = {}
        for group in [starts] if len(nodes) * len(fixed) < _VALUES_AT_ONCE else starts[:, None]:
            columns = np.flatnonzero(np.isin(layout, group))
            if not len(columns):
                continue
            extensions = system.solve(kappa[None], columns == np.arange(len(fixed))[:, None])[0]
            fluxes = stiffness @ extensions
            for start in group:
                own = np.flatnonzero(layout[columns] == start)
                energy, part = fluxes[np.ix_(columns[own], own)], extensions[:, own]
                norms[int(start)] = (energy + energy.T) / 2 + (part.T * mass) @ part
        return norms

    @cached_property
    def _graph(self) -> csr_array:
        """Links between the skeleton nodes of each cell. Unlike a stiffness matrix's, all are positive."""
        mesh, skeleton = self._fem.mesh, self._skeleton
        cells = np.flatnonzero(skeleton.contains[mesh.cells].sum(axis=1) > 1)
        scale = np.abs(self._fem.scale[cells]).reshape(len(cells), self._fem.scale[0].size).sum(axis=1)
        strengths = self._kappa[cells] * scale * mesh.volumes[cells]
        links = []
        for corners in combinations(range(mesh.cells.shape[1]), 2):
            pairs = mesh.cells[np.ix_(cells, corners)]
            kept = skeleton.contains[pairs].all(axis=1)
            lengths = np.linalg.norm(np.subtract(*mesh.points[pairs[kept].T]), axis=1)
            links.append((strengths[kept] / lengths**2, *skeleton.nodes.searchsorted(pairs[kept].T)))
        weights, first, second = map(np.concatenate, zip(*links, strict=True))
        graph = coo_array((weights, (first, second)), shape=(len(skeleton), len(skeleton))).tocsr()
        return graph + graph.T
