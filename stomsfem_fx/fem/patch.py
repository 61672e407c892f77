"""Assembling UFL forms on a patch of fine cells, without a DOLFINx mesh."""

from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stomsfem_fx.arrays import Floats, Ints, digest, rounded
from stomsfem_fx.fem.affine_matrix import FREE, AffineMatrix
from stomsfem_fx.fem.cell_problem import positions
from stomsfem_fx.fem.form_kernels import (
    BLOCK,
    BOUNDARY,
    CUT,
    NONLINEAR,
    PATCH,
    FormError,
    FormKernel,
    FormKernels,
    kernels_of,
)
from stomsfem_fx.fem.local_problem import NOISE
from stomsfem_fx.fem.symbols import Symbols
from stomsfem_fx.geometry.facets import Facets, facets_among, find_sets
from stomsfem_fx.geometry.reference import REFERENCE

type Data = Mapping[Any, ArrayLike]

# Element tensors at this kappa, less those at 0, give kappa's part with all its digits, however large the
# rest is. It is a power of two, so dividing by it is exact, and far from overflow.
_PROBE = 2.0**200


class Entities(NamedTuple):
    """Cells or facets, each with the cell on each of its one or two sides, in a patch's numbering."""

    cells: Ints
    """(entities, sides)"""
    nodes: Ints
    """(entities, sides, vertices of a cell)"""


class Patch:
    """Sorted fine ``cells`` on which forms are assembled, with an optional ``block`` among them.

    Its own numbering counts the cells as given, and the nodes in the order of `nodes`.
    """

    def __init__(self, symbols: Symbols, cells: Ints, block: Ints | None = None) -> None:
        self.symbols = symbols
        """The symbols in which its forms are written."""
        self.cells = _ascending(cells, "the cells of a patch")
        """The patch's fine cells."""
        self.block = self.cells if block is None else _ascending(block, "the cells of a block")
        """The block's fine cells."""

    @property
    def nodes(self) -> Ints:
        """The patch's sorted fine nodes."""
        return self.symbols.fem.local_numbering(self.cells)[0]

    @property
    def rim(self) -> Ints:
        """The sorted fine nodes on the patch's rim, be that inside the domain or on its boundary."""
        return self.nodes[self._facets(PATCH).rim_nodes]

    @property
    def rim_facets(self) -> Ints:
        """(facets, vertices): the fine nodes of each facet on that rim. They suit `Symbols.ds_on`."""
        return self.nodes[self._facets(PATCH).rim.nodes]

    def assemble(self, form: Any, kappa: ArrayLike | None = None, data: Data | None = None) -> Any:
        """A sparse (nodes, nodes) matrix with a row for each v, a (nodes,) vector, or a number.

        ``kappa`` is a number or has one value for each of the patch's cells; the form may depend on it in
        any way. ``data`` maps coefficients to their values on the patch. If those of a linear form have a
        further last axis, the result is (nodes, that many).
        """
        kernels = self._kernels(form)
        if kappa is None and kernels.powers - {0}:
            raise FormError("the form holds kappa, so assemble needs its values")
        values = np.asarray(1.0 if kappa is None else kappa, float)
        if values.shape not in ((), (len(self.cells),)):
            raise FormError(f"kappa has shape {values.shape}, but the patch has {len(self.cells)} cells")
        values = np.broadcast_to(values, len(self.cells))
        matrix, rank = self._matrix(form, data or {}, values).at(values), len(form.arguments())
        if rank == 2:
            return matrix
        vectors = matrix.toarray() if self._values(form, data or {})[1] else matrix.toarray()[:, 0]
        return vectors if rank else vectors[0]

    def _matrix(self, form: Any, data: Data, kappa: Floats | None = None) -> AffineMatrix:
        """The form for every kappa if it is affine, else for this ``kappa``. Vectors are its columns."""
        rank, size = len(form.arguments()), len(self.nodes)
        values, count = self._values(form, data)
        columns = []
        for column in range(count or 1):
            own = {key: array[..., column if array.shape[-1] > 1 else 0] for key, array in values.items()}
            terms: list[tuple[Any, ...]] = [(np.zeros(0, int),) * 3 + (np.zeros(0),)]
            for nodes, cells, tensors in self._tensors(form, own, kappa):
                entity, entry = np.nonzero(tensors)
                i, j = np.divmod(entry, nodes.shape[1]) if rank == 2 else (entry, entry)
                places = (nodes[entity, at] if rank > axis else 0 * entry for axis, at in enumerate((i, j)))
                terms.append((*places, cells[entity], tensors[entity, entry]))
            shape = size if rank else 1, size if rank == 2 else 1
            columns.append(AffineMatrix(shape, *map(np.concatenate, zip(*terms, strict=True))))
        return columns[0] if len(columns) == 1 else AffineMatrix.beside(columns[0].shape[0], columns)

    def _is_stiffness(self, form: Any, data: Data) -> bool:
        """Whether a bilinear form is the equation's own energy on the patch, however it is written."""
        kernels = self._kernels(form)
        if kernels.powers != {1} or [own[:2] for own in kernels.kernels] != [("cell", PATCH)]:
            return False
        usual = [(own.signature(), own.coefficients()) for own in self.symbols._stiffness]
        if (form.signature(), form.coefficients()) in usual and not data.keys() & form.coefficients():
            return True  # which spares tabulating it
        values = {key: array[..., 0] for key, array in self._values(form, data)[0].items()}
        ((_, _, tensors),) = self._tensors(form, values, None)
        stiffness = self.symbols.fem.stiffness(self.cells).reshape(tensors.shape)
        return bool((abs(tensors - stiffness) <= NOISE * stiffness[:, :1]).all())

    def _fingerprint(self, form: Any, data: Data) -> str:
        """With the discretisation's fingerprint of the cells, all that the assembled form depends on."""
        kernels, values = self._kernels(form), self._values(form, data)[0]
        parts: list[object] = [kernels.signature]
        for symbol in (*form.coefficients(), *form.constants()):
            if symbol not in values:
                parts.append("kappa")
            elif self.symbols._given[symbol].per == "node":
                parts += [rounded(column, NOISE) for column in np.moveaxis(values[symbol], -1, 0)]
            else:  # these may span many orders of magnitude
                parts.append(rounded(values[symbol]))
        for kernel in kernels.kernels:
            parts += self._entities(kernel) if kernel.region != PATCH else []
        if kernels.uses_position:
            parts.append(self.symbols.fem.mesh.points[self.nodes])
        return digest(*parts)

    def _kernels(self, form: Any) -> FormKernels:
        import ufl

        symbols = self.symbols
        if not isinstance(form, ufl.Form) or form.empty():
            raise FormError(
                f"expected a UFL form that is not zero, such as u * v * dx, not this {type(form).__name__}"
            )
        try:
            known = all(own in (symbols.u, symbols.v) for own in form.arguments())
        except ValueError:
            known = False
        if not known or not all(own in symbols._given for own in (*form.coefficients(), *form.constants())):
            raise FormError(
                "a form may hold only the u, v, fields and constants of its patch's Symbols; "
                "give other coefficients as arrays to its cell_field, nodal_field or constant"
            )
        return kernels_of(form, symbols.kappa)

    def _values(self, form: Any, data: Data) -> tuple[dict[Any, Floats], int]:
        """Each coefficient but kappa on the patch, with a last axis; and its length, or 0 if none had one."""
        found, counts = {}, set()
        for symbol in (*form.coefficients(), *form.constants()):
            if symbol is self.symbols.kappa:
                continue
            per, whole = self.symbols._given[symbol]
            members = self.cells if per == "cell" else self.nodes
            shape = (len(members),) * bool(per) + symbol.ufl_shape
            name = {"cell": "a cell_field", "node": "a nodal_field", "": "a constant"}[per]
            if symbol in data:
                values = np.asarray(data[symbol], float)
            elif whole is None:
                raise FormError(f"{name} of the form has no values; give them as data={{symbol: values}}")
            else:
                values = whole[members] if per else whole
            if values.shape == shape:
                values = values[..., None]
            elif values.shape[:-1] == shape and values.size and len(form.arguments()) < 2:
                counts.add(values.shape[-1])
            else:
                raise FormError(f"the data of {name} have shape {values.shape}, not {shape}")
            found[symbol] = values
        if len(counts) > 1:
            raise FormError(f"the data of one form have different numbers of columns: {sorted(counts)}")
        return found, max(counts, default=0)

    def _tensors(
        self, form: Any, values: dict[Any, Floats], kappa: Floats | None
    ) -> Iterator[tuple[Ints, Ints, Floats]]:
        """The nodes of entities, the cell whose kappa multiplies each, and their flat element tensors."""
        kernels = self._kernels(form)
        assert kappa is not None or NONLINEAR not in kernels.powers
        for kernel in kernels.kernels:
            entities = self._entities(kernel)
            count, sides = entities.cells.shape
            if not count:
                continue
            tabulate = _Tabulator(self, form, kernels, kernel, entities, values)
            nodes, free = entities.nodes.reshape(count, -1), np.full(count, FREE)
            if kappa is not None:
                yield nodes, free, tabulate(kappa[entities.cells])
                continue
            rest: Floats | float = 0.0
            if 0 in kernels.powers:
                yield nodes, free, (rest := tabulate(np.zeros((count, sides))))
            for side in range(sides if 1 in kernels.powers else 0):
                probed = tabulate(np.tile(_PROBE * np.eye(sides)[side], (count, 1)))
                yield nodes, entities.cells[:, side], (probed - rest) / _PROBE

    def _members(self, region: int) -> Ints:
        if region == BLOCK:
            return positions(self.cells, self.block, "cells of the block")
        return np.arange(len(self.cells))

    def _facets(self, region: int) -> "_FacetsOfCells":
        fem = self.symbols.fem
        connectivity = fem.local_numbering(self.cells)[1]
        connectivity = connectivity[self._members(region)] if region == BLOCK else connectivity
        return _facets_of(fem.mesh.cell_type, connectivity.astype(np.int32).tobytes())

    def _entities(self, kernel: FormKernel) -> Entities:
        symbols, region = self.symbols, kernel.region
        if region > (CUT + len(symbols._places) if kernel.kind == "exterior_facet" else BLOCK):
            raise FormError(f"no measure has the subdomain number {region}; use the measures of Symbols")
        members = self._members(region)
        if kernel.kind == "cell":
            return Entities(members[:, None], symbols.fem.local_numbering(self.cells)[1][members, None])
        facets = self._facets(region)
        cells, nodes = facets.inner if kernel.kind == "interior_facet" else facets.outer
        if region >= BOUNDARY:
            table = symbols.fem.mesh.boundary_facets if region <= CUT else symbols._places[region - CUT - 1]
            near = table[np.isin(table[:, 0], self.nodes)]
            chosen = (find_sets(self.nodes[facets.rim.nodes], near) >= 0) != (region == CUT)
            cells, nodes = cells[chosen], nodes[chosen]
        return Entities(members[cells], nodes)


class _Tabulator:
    """One kernel with the coordinates and coefficients of its entities, in the layout of UFCx."""

    def __init__(
        self,
        patch: Patch,
        form: Any,
        kernels: FormKernels,
        kernel: FormKernel,
        entities: Entities,
        values: dict[Any, Floats],
    ) -> None:
        symbols, mesh, count = patch.symbols, patch.symbols.fem.mesh, len(entities.cells)
        self._kernel, self._size = kernel, entities.nodes[0].size ** len(form.arguments())
        points = np.zeros((len(patch.nodes), 3))
        points[:, : mesh.dim] = mesh.points[patch.nodes]
        given = [form.coefficients()[position] for position in kernels.coefficients]
        self._shapes = None
        if kernel.kind == "cell" and not kernels.uses_position:
            self._shapes = np.unique(
                symbols.fem._shapes.of_cell[patch.cells[entities.cells[:, 0]]], True, True
            )[1:]
        # Differences of large coordinates, as on a map, would lose digits in the Jacobians.
        self._corners = (points if kernels.uses_position else points - points[0]).take(entities.nodes, axis=0)
        self._constants = np.concatenate([[], *(values[own].ravel() for own in form.constants()), [0.0]])
        self._coefficients: list[Floats | None] = []
        for symbol in given:
            where = entities.cells if symbols._given[symbol].per == "cell" else entities.nodes
            self._coefficients.append(values[symbol][where].reshape(count, -1) if symbol in values else None)

    def __call__(self, kappa: Floats) -> Floats:
        parts = [kappa if own is None else own for own in self._coefficients]
        packed = np.ascontiguousarray(np.hstack([*parts, np.zeros((len(kappa), 1))]))
        # Cells of one shape with the same coefficients, as on a regular mesh, are tabulated once.
        chosen: Ints | slice = slice(None)
        copies = chosen
        if self._shapes is not None and (packed == packed[self._shapes[0][self._shapes[1]]]).all():
            chosen, copies = self._shapes
        tensors = self._kernel.tabulate(self._size, packed[chosen], self._constants, self._corners[chosen])
        if not np.isfinite(tensors).all():
            raise FormError("a form gives numbers that are not finite; check its data and its divisions")
        return tensors[copies]


class _FacetsOfCells:
    """The facets of some cells, which all patches with the same local numbering share."""

    def __init__(self, cell_type: str, connectivity: Ints) -> None:
        self._reference, self._connectivity = REFERENCE[cell_type], connectivity
        self._all = facets_among(connectivity, self._reference.facets)
        self.rim = self._all.select(self._all.other_cells < 0)
        self.rim_nodes = np.unique(self.rim.nodes)

    @cached_property
    def outer(self) -> Entities:
        return self._entities(self.rim, self.rim.cells[:, None])

    @cached_property
    def inner(self) -> Entities:
        facets = self._all.select(self._all.other_cells >= 0)
        return self._entities(facets, np.column_stack([facets.cells, facets.other_cells]))

    def _entities(self, facets: Facets, cells: Ints) -> Entities:
        return Entities(cells, np.stack([self._facing(side, facets.nodes) for side in cells.T], axis=1))

    def _facing(self, cells: Ints, facets: Ints) -> Ints:
        """The cells' nodes, turned by a symmetry of the reference cell so that ``facets`` are facet 0.

        The two cells of a facet then agree on its quadrature points, and FFCx needs no permutations.
        """
        nodes = self._connectivity[cells]
        corners = nodes.shape[1]
        on_facet = (facets[:, :, None] == nodes[:, None, :]).argmax(axis=2)
        if self._reference.simplex:
            order = np.column_stack([corners * (corners - 1) // 2 - on_facet.sum(axis=1), on_facet])
        else:  # a vertex's number has a bit for each axis, and one bit is the same all over a facet
            normal = (corners - 1) ^ on_facet[:, :1] ^ on_facet[:, -1:]
            order = np.hstack([on_facet, on_facet ^ normal])
        return np.take_along_axis(nodes, order, axis=1)


# On a regular mesh, patches differ only in how the boundary cuts them: at most 27 ways, and their blocks.
@lru_cache(maxsize=54)
def _facets_of(cell_type: str, connectivity: bytes) -> _FacetsOfCells:
    corners = len(REFERENCE[cell_type].vertices)
    return _FacetsOfCells(cell_type, np.frombuffer(connectivity, np.int32).reshape(-1, corners))


def _ascending(cells: Ints, what: str) -> Ints:
    cells = np.asarray(cells)
    if cells.ndim != 1 or cells.dtype.kind not in "iu" or not len(cells) or (cells[1:] <= cells[:-1]).any():
        raise FormError(f"{what} must be a sorted vector of distinct cell numbers")
    return cells
