"""Local problems whose equations are affine in kappa, described so that a surrogate can project them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.affine_matrix import AffineMatrix, factors_of
from stomsfem_fx.fem.cell_problem import OnPatch, positions
from stomsfem_fx.fem.constrained_system import ConstrainedSystem
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.local_problem import LocalProblem, LocalSystem
from stomsfem_fx.linalg import LANES, from_lanes

type Lazy[T] = T | Callable[[], T]

# Draws are solved in chunks whose solutions hold about this many numbers: 1 MB, which stays in cache.
_NUMBERS_AT_ONCE = 2**17


def value_of[T](lazy: Lazy[T]) -> T:
    """The value, or what the function returns."""
    return lazy() if callable(lazy) else lazy


def forget_cached(owner: object) -> None:
    """Drop the values of an object's cached properties."""
    for name in list(vars(owner)):
        if isinstance(getattr(type(owner), name, None), cached_property):
            delattr(owner, name)


class Equations(NamedTuple):
    """A u + C' lambda = F and C u = D, in a patch's numbering, with a column of u for each solution."""

    loads: AffineMatrix
    """F, (nodes, columns + particular solutions)"""
    constraints: AffineMatrix
    """C, (constraints, nodes)"""
    targets: Floats
    """D, (constraints, columns). It is zero for particular solutions."""
    operator: AffineMatrix | None = None
    """A, (nodes, nodes). None: the stiffness matrix of the patch."""
    energy: AffineMatrix | None = None
    """B, (nodes, nodes), which gives the local matrix. None: the stiffness matrix of the block."""


class AffineProblem(OnPatch, LocalProblem):
    """The basis solves ``equations`` on ``patch`` and is kept on ``block``; the matrix is test' B basis.

    This is the affine structure that Hou, Li and Zhang use in section 3.2.2. `ExtensionProblem` is its
    plainest case, and describes the other arguments. `FormProblem` makes one from UFL forms.
    """

    scales_with_kappa = False

    def __init__(
        self,
        fem: Discretisation,
        patch: Ints,
        fixed: Lazy[Ints],
        boundary: Lazy[Floats],
        equations: Equations | None,
        *,
        block: Ints | None = None,
        corners: Lazy[Ints | None] = None,
        test: Lazy[Floats | None] = None,
    ) -> None:
        self.fem, self.patch = fem, patch
        self.block = patch if block is None else block
        """The sorted fine cells on which the basis is kept."""
        self._fixed, self._boundary, self._equations = fixed, boundary, equations
        self._corners, self._test = corners, test

    @cached_property
    def fixed(self) -> Ints:
        """The fine nodes at which the solutions are given."""
        return value_of(self._fixed)

    @cached_property
    def boundary(self) -> Floats:
        """(fixed, columns): the values there. Particular solutions are zero there."""
        return np.ascontiguousarray(value_of(self._boundary), float)

    @cached_property
    def equations(self) -> Equations:
        """What the solutions satisfy at the other nodes."""
        assert self._equations is not None, "only a subclass that makes its own may leave them out"
        return self._equations

    @cached_property
    def corners(self) -> Ints | None:
        """The fine nodes at which the basis is made the identity, if any."""
        return value_of(self._corners)

    @cached_property
    def test(self) -> Floats | None:  # type: ignore[override]
        """(block nodes, rows): fixed test functions. None: the basis itself."""
        return value_of(self._test)

    @cached_property
    def fixed_rows(self) -> Ints:
        """The fixed nodes, as indices into the patch's."""
        return positions(self.nodes, self.fixed, "fixed nodes")

    @cached_property
    def block_cells(self) -> Ints:
        """The block's cells, as indices into the patch's."""
        return positions(self.patch, self.block, "cells of the block")

    @cached_property
    def block_nodes(self) -> Ints:
        """The block's nodes, as indices into the patch's."""
        return self.nodes.searchsorted(self.fem.local_numbering(self.block)[0])

    @cached_property
    def unity(self) -> Floats | None:  # type: ignore[override]
        """The function 1 on the block's nodes, unless that is 1 at all of them."""
        unity = self.fem.unity[self.nodes[self.block_nodes]] if self.fem.couplings else None
        return None if unity is None or unity.all() else unity

    @cached_property
    def corner_rows(self) -> Ints | None:
        """The corners, as indices into the block's nodes."""
        return (
            None if self.corners is None else positions(self.nodes[self.block_nodes], self.corners, "corners")
        )

    def affine(self) -> Self:
        return self

    def boundary_values(self, kappa: Floats) -> Floats:
        """(fixed, columns), or (draws, fixed, columns) if they follow kappa."""
        return self.boundary

    def solutions(self, kappa: Floats, mixing: Floats) -> Floats:
        """On the whole patch, (draws, nodes, k + particular solutions), before ``corners`` recombine them.

        The first k are the columns times ``mixing``, which is ([draws,] columns, k).
        """
        columns, width = self.boundary.shape[1], self.equations.loads.shape[1]
        whole = np.zeros((*mixing.shape[:-2], width, mixing.shape[-1] + width - columns))
        whole[..., :columns, : mixing.shape[-1]], whole[..., columns:, mixing.shape[-1] :] = (
            mixing,
            np.eye(width - columns),
        )
        return self._on_nodes(self._system.solve(kappa, *self._right_hand_sides, whole), len(kappa))

    def responses(self, kappa: Floats, loads: Floats, targets: Floats | None = None) -> Floats:
        """(draws, nodes, k): solutions for other (nodes, k) loads and targets, zero at the fixed nodes."""
        count = loads.shape[1]
        targets = np.zeros((len(self.equations.targets), count)) if targets is None else targets
        given = AffineMatrix.constant(np.vstack([loads, targets])), np.zeros((len(self.fixed), count))
        return self._on_nodes(self._system.solve(kappa, *given, np.eye(count)), len(kappa))

    def _on_nodes(self, solutions: Floats, draws: int) -> Floats:
        return np.ascontiguousarray(from_lanes(solutions, draws)[:, :, : len(self.nodes)].mT)

    def flops(self) -> float:
        """Roughly the floating-point operations of `solve` for one draw."""
        return self._system.flops(self.equations.loads.shape[1])

    def solve(self, kappa: Floats) -> LocalSystem:
        basis, matrix = self._project(kappa)
        if self.corner_rows is not None:
            columns = matrix.shape[2]
            mixing = np.linalg.inv(basis[:, self.corner_rows, :columns])
            basis[:, :, :columns] = basis[:, :, :columns] @ mixing
            matrix = matrix @ mixing
            if self.test is None:
                matrix = mixing.mT @ matrix
                matrix = (matrix + matrix.mT) / 2
        return LocalSystem(matrix, basis)

    def _project(self, kappa: Floats) -> tuple[Floats, Floats]:
        """The basis and the matrix, before ``corners`` recombine them."""
        if kappa.shape[1:] != (len(self.patch),):
            raise ValueError(f"kappa has shape {kappa.shape}, not (draws, {len(self.patch)})")
        columns, width = self.boundary.shape[1], self.equations.loads.shape[1]
        basis = np.empty((len(kappa), len(self.block_nodes), width))
        matrix = np.empty((len(kappa), columns if self.test is None else self.test.shape[1], columns))
        step = LANES * max(
            1, _NUMBERS_AT_ONCE // (LANES * len(self.nodes) * (width + len(self.equations.targets)))
        )
        kept = self.block_nodes if len(self.block) < len(self.patch) else slice(len(self.nodes))
        for start in range(0, len(kappa), step):
            own, chunk = kappa[start : start + step], slice(start, start + step)
            solutions = self._system.solve(own, *self._right_hand_sides, np.eye(width))
            fluxes = from_lanes(self._energy._times(factors_of(own), solutions, columns), len(own))
            found = from_lanes(solutions, len(own))[:, :, kept]
            basis[chunk], matrix[chunk] = (
                found.mT,
                (found[:, :columns] if self.test is None else self.test.T) @ fluxes.mT,
            )
        return basis, (matrix + matrix.mT) / 2 if self.test is None else matrix

    @cached_property
    def _system(self) -> ConstrainedSystem:
        operator = self.equations.operator or self._stiffness(np.arange(len(self.patch)))
        return ConstrainedSystem(operator, self.equations.constraints, self.fixed_rows, self.fem.solvers.cell)

    @cached_property
    def _right_hand_sides(self) -> tuple[AffineMatrix, Floats]:
        """The loads above the targets, and the boundary values, for columns and particular solutions."""
        loads, targets = self.equations.loads, AffineMatrix.constant(self.equations.targets)
        parts = [loads, replace(targets, rows=targets.rows + len(self.nodes))]
        boundary = np.pad(self.boundary, ((0, 0), (0, loads.shape[1] - self.boundary.shape[1])))
        return AffineMatrix.sum((self._system.size, loads.shape[1]), parts), boundary

    @cached_property
    def _energy(self) -> AffineMatrix:
        energy = self.equations.energy or self._stiffness(self.block_cells)
        return replace(energy, shape=(self._system.size,) * 2).part(
            self.block_nodes, np.arange(self._system.size)
        )

    def _stiffness(self, cells: Ints) -> AffineMatrix:
        nodes, matrices, owners, _ = self.fem.elements(self.patch).of(cells)
        k = nodes.shape[1]
        terms = np.repeat(nodes, k), np.tile(nodes, k).ravel(), np.repeat(owners, k * k), matrices.ravel()
        return AffineMatrix((len(self.nodes),) * 2, *terms)

    def norm(self, kappa: Floats) -> csr_array:
        return block_norm(self.fem, self.block, np.ravel(kappa)[self.block_cells])

    def release(self) -> None:
        forget_cached(self)


def block_norm(fem: Discretisation, cells: Ints, kappa: Floats) -> csr_array:
    """The cells' energy, plus a mass term that prices a constant as a slope in their softest part."""
    corners = fem.mesh.points[fem.mesh.cells[cells]]
    width = np.ptp(corners, axis=(0, 1))
    # The energy of the coordinate functions is the trace of the conductivity times the volume.
    corners = corners - corners[:, :1]
    conductivity = (
        kappa
        * (corners * (fem.operator.stiffness(cells) @ corners)).sum(axis=(1, 2))
        / fem.mesh.volumes[cells]
    )
    weight = conductivity.min() / np.sum(width**2)
    return csr_array(fem.assemble(cells, kappa) + weight * fem.assemble_mass(cells))
