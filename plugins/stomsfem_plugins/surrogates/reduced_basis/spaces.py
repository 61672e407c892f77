"""The reduced spaces of one block, learned from its cell solutions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from stomsfem_fx.fem import AffineProblem, ExtensionProblem, PatchElements
from stomsfem_fx.interfaces import Floats
from stomsfem_fx.linalg import POD
from stomsfem_plugins.surrogates.reduced_basis.energy import Energy
from stomsfem_plugins.surrogates.reduced_basis.galerkin import Galerkin
from stomsfem_plugins.surrogates.reduced_basis.program import Form, GroupShape, Kind

SKETCHES = 3
"""Random tests of the residual. Each adds a row to every table, and three seldom all miss it."""
MOST_FUNCTIONS = 240
"""The reduced solve costs the cube of the size, and its tables the square times the terms."""
CAUTION = 1e-3
"""The share of the tolerance that a block with an indefinite matrix aims for."""

_MIXTURES = 4
"""Bounds the solves for a draw, which would otherwise grow with the columns."""
_ROUND_OFF = 1e-13
"""Of a snapshot of unit energy."""
_NO_ENERGY = 1e-11
"""A column whose norm in energy is below this share of its terms is what cancellation left of a constant."""
_SOLVER_ERROR = 1e-7
"""A solution that varies by less than this is a constant that was solved for at high contrast."""
_NUMBERS_AT_ONCE = 8_000_000
"""Keeps a batch of snapshots to 64 MB."""


@dataclass(frozen=True, eq=False)
class Group:
    """Columns that share their reduced functions."""

    kind: Kind
    columns: slice
    resolution: float
    """What is smaller than this in a snapshot need not be found."""
    inner: POD
    outer: POD | None = None


def _pods_in_energy(root: csr_array) -> Callable[[], POD]:
    """Makes empty PODs in the norm |root u|."""
    transposed = root.T
    return partial(POD, np.zeros((root.shape[1], 0)), lambda functions: transposed @ (root @ functions))


class Edges:
    """The graph Laplacian that gives oscillatory boundary values."""

    def __init__(self, problem: ExtensionProblem, mean: Floats) -> None:
        assert problem.edge_system is not None
        graph, cells, self.rows = problem.edge_system
        self._problem, self._mean = problem, mean
        self.nodes, self.anchors = problem.fixed_rows[self.rows], graph.fixed
        self.energy = Energy(PatchElements(graph.connectivity, graph.matrices, cells, cells), len(self.rows))
        self.root = self.energy.root(mean)
        nothing = np.zeros((len(graph.fixed), 0))
        self.sketches = graph.solve(mean[None, cells], nothing, _white_loads(self.root))[0]

    def extend(self, values: Floats) -> Floats:
        """Values on the edges, (edge nodes, count) -> their harmonic extensions in the mean medium."""
        boundary = np.zeros((len(self._problem.fixed), values.shape[1]))
        boundary[self.rows] = values
        return self._problem.extensions(self._mean[None], boundary)[0]


@lru_cache(maxsize=4)
def _noise(size: int) -> Floats:
    return np.random.default_rng(0).normal(size=(size, SKETCHES)) / np.sqrt(SKETCHES)


def _white_loads(root: csr_array) -> Floats:
    """Their solutions are the sketches: a residual's products with those have its dual norm, on average."""
    return root.T @ _noise(root.shape[0])


class Spaces:
    """A cell solution is its lift, the solution in the mean medium, plus reduced functions.

    Those are the POD of the differences from the lift; see equations (25) and (26) of Hou, Li and Zhang.

    The columns are first rotated to be orthonormal in energy. Each is then accurate relative to its own
    energy, however low, and the constants, which have none, are set apart and stay exact.
    With fixed test functions each column has its own reduced ones, as few as may be. Galerkin columns share
    theirs, which keeps the matrix symmetric and squares its error.
    """

    def __init__(self, problem: AffineProblem, mean: Floats, tolerance: float) -> None:
        self.problem, self.mean = problem, mean
        fem, equations, nodes = problem.fem, problem.equations, len(problem.nodes)
        elements = fem.elements(problem.patch)
        self.energy = self.block_energy = Energy(elements, nodes)
        self.is_oversampled = len(problem.block) < len(problem.patch)
        if self.is_oversampled:
            self.block_energy = Energy(elements.of(problem.block_cells), nodes)
        self._energy_root = self.root = self.energy.root(mean)
        self.edges = None
        if not isinstance(problem, ExtensionProblem):
            # Solutions may differ by a constant, so price that as a slope in the softest part of the patch.
            masses = fem.assemble_mass(problem.patch).sum(axis=1)
            price = (self.root.power(2).sum(axis=0)[masses > 0] / masses[masses > 0]).min() * nodes ** (
                -2 / fem.mesh.dim
            )
            self.root = vstack([self.root, diags_array(np.sqrt(price * masses))], "csr")
        elif problem.edge_system is not None:
            self.edges = Edges(problem, mean)
        self.galerkin = Galerkin(problem, self.energy, self.root, mean)
        self.sketches = problem.responses(mean[None], _white_loads(self.root))[0]
        is_loaded = (equations.loads.columns < problem.boundary.shape[1]).any()
        minimises = not (equations.operator or equations.energy or is_loaded or self.galerkin.border)
        self.form = Form.SCHUR if minimises and not (self.is_oversampled or self.edges) else Form.ALL_PAIRS
        self.form = self.form if problem.test is None else Form.FIXED_TESTS
        self.order = 2 if self.form == Form.SCHUR else 1
        """The matrix's error is the functions' to this power."""
        self.columns = problem.boundary.shape[1]
        self.draws = 0
        self._rotate(problem.solutions(mean[None], np.eye(self.columns))[0])
        self._form_groups(tolerance)

    def _rotate(self, solution: Floats) -> None:
        lifts, particular = solution[:, : self.columns], solution[:, self.columns :]
        images, bounds = self._images(lifts)
        scales = np.linalg.norm(bounds, axis=0)
        scales[scales == 0] = 1
        _, found, axes = np.linalg.svd(np.linalg.qr(images / scales, mode="r"))
        sizes = np.concatenate([found, np.zeros(self.columns - len(found))])
        self.varying = int(np.count_nonzero(sizes > _NO_ENERGY))
        sizes[self.varying :] = 1 / np.linalg.norm(scales)
        self.rotation = axes.T / scales[:, None] / sizes
        self.lifts = lifts @ self.rotation
        for constant in self.lifts.T[self.varying :]:
            if np.ptp(constant) < _SOLVER_ERROR * abs(constant).max():
                constant[:] = constant[self.problem.fixed_rows if len(self.problem.fixed) else 0].mean()
        self.energies = np.concatenate([np.ones(self.columns), np.sum((self.root @ particular) ** 2, axis=0)])
        if self.edges:
            self.edge_energies = np.sum((self.edges.root @ self.lifts[self.edges.nodes]) ** 2, axis=0)

    def _images(self, lifts: Floats) -> tuple[Floats, Floats]:
        """Vectors whose norms are the columns' sizes, and those vectors without any cancellation.

        A combination of size zero is taken to be the same constant for every kappa, and to add nothing to the
        matrix. An extension without energy is. Other solutions are also tried in a second, unlike medium.
        """
        problem = self.problem
        if isinstance(problem, ExtensionProblem):
            return self.root @ lifts, abs(self.root) @ abs(lifts)
        kappa = self.mean * 2 ** np.random.default_rng(0).uniform(-1, 1, len(self.mean))
        others = problem.solutions(kappa[None], np.eye(self.columns))[0, :, : self.columns]
        energy = problem.equations.energy
        root = self._energy_root if energy is None or energy.ignores_constants else self.root
        return np.vstack([root @ lifts, self.root @ (others - lifts)]), abs(self.root) @ (
            abs(lifts) + abs(others)
        )

    def _form_groups(self, tolerance: float) -> None:
        inner, on_edges = _pods_in_energy(self.root), self.edges and _pods_in_energy(self.edges.root)

        def group(kind: Kind, start: int, stop: int) -> Group:
            finest = tolerance ** (1 if kind == Kind.PARTICULAR else 1 / self.order) / 10
            finest *= 1 if self.problem.test is None else CAUTION
            # The basis has the functions' own error, even where the matrix has its square.
            resolution = max(min(finest / 100, tolerance / 10), _ROUND_OFF)
            outer = on_edges() if on_edges and kind == Kind.OSCILLATORY else None
            return Group(kind, slice(start, stop), resolution, inner(), outer)

        kind, varying, columns = Kind.OSCILLATORY if self.edges else Kind.PLAIN, self.varying, self.columns
        step = 1 if self.form == Form.FIXED_TESTS else max(varying, 1)
        self.groups = [group(kind, start, start + step) for start in range(0, varying, step)]
        self.groups += [group(Kind.CONSTANT, varying, columns)] * (varying < columns)
        self.groups += [
            group(Kind.PARTICULAR, start, start + 1) for start in range(columns, len(self.energies))
        ]

    def resolve_fully(self) -> None:
        """Call this before learning if the size is given, since the tolerance then does not limit it."""
        self.groups = [replace(group, resolution=_ROUND_OFF) for group in self.groups]

    def learn(self, kappa: Floats) -> None:
        """Add the solutions for (draws, cells) to the snapshots."""
        width = self._solved + len(self.energies) - self.columns
        step = max(8, _NUMBERS_AT_ONCE // (len(self.lifts) * (width + 1)) // 8 * 8)
        for own in np.split(kappa, range(step, len(kappa), step)):
            mixing = self._mixing(len(own))
            solutions = self.problem.solutions(own, self.rotation[:, : self.varying] @ mixing)
            solutions[:, :, : self._solved] -= self.lifts[:, : self.varying] @ mixing
            for group in self.groups:
                if group.kind == Kind.PARTICULAR:
                    snapshots = solutions[:, :, self._solved + group.columns.start - self.columns].T
                    sizes = np.linalg.norm(self.root @ snapshots, axis=0)
                    snapshots = self.galerkin.homogeneous(snapshots)
                    group.inner.update(
                        snapshots / np.where(sizes > 0, sizes, 1), group.resolution, MOST_FUNCTIONS
                    )
                elif group.kind != Kind.CONSTANT:
                    differences = solutions[:, :, : self._solved][:, :, group.columns]
                    self._learn_differences(group, differences.transpose(1, 0, 2))
            self.draws += len(own)

    @property
    def _solved(self) -> int:
        """Snapshots for each draw. Many columns that share functions are sampled by a few random mixtures."""
        return min(self.varying, _MIXTURES) if self.form == Form.SCHUR else self.varying

    def _mixing(self, draws: int) -> Floats:
        if self._solved == self.varying:
            return np.eye(self.varying)
        signs = np.random.default_rng(self.draws).choice([-1.0, 1.0], (draws, self.varying, self._solved))
        return signs / np.sqrt(self.varying)

    def _learn_differences(self, group: Group, differences: Floats) -> None:
        snapshots = differences.reshape(len(differences), -1)
        if self.edges and group.outer:
            on_edges = differences[self.edges.nodes]
            scaled = on_edges * np.sqrt(reciprocal(self.edge_energies[group.columns]))
            scaled[self.edges.anchors] = 0
            group.outer.update(scaled.reshape(len(scaled), -1), group.resolution, MOST_FUNCTIONS)
            snapshots = snapshots - self.edges.extend(on_edges.reshape(len(on_edges), -1))
        snapshots[self.problem.fixed_rows] = 0
        snapshots = self.galerkin.homogeneous(snapshots)
        group.inner.update(snapshots, group.resolution, MOST_FUNCTIONS)

    def shapes(self, levels: Floats, most: int = MOST_FUNCTIONS) -> list[GroupShape]:
        """The sizes that leave an energy error of about levels[0], or levels[1] in particular solutions."""
        shapes = []
        for group in self.groups:
            level = levels[int(group.kind == Kind.PARTICULAR)]
            inner = min(most, group.inner.needed(level))
            inner += self.galerkin.border * (group.kind != Kind.CONSTANT)
            outer = min(most, group.outer.needed(level)) if group.outer else 0
            columns, extra = group.columns.stop - group.columns.start, 0
            if group.kind in (Kind.PLAIN, Kind.OSCILLATORY):
                test = self.problem.test
                extra = (
                    test.shape[1]
                    if test is not None
                    else (inner + outer + columns) * (self.form != Form.SCHUR)
                )
            shapes.append(GroupShape(group.kind, inner, outer, columns, extra))
        return shapes

    def has_seen_enough(self, shapes: list[GroupShape]) -> bool:
        """Functions from barely more snapshots than their own number fit those, and no other draw."""
        return all(2 * max(g.inner, g.outer) + 2 <= self.draws * min(g.columns, _MIXTURES) for g in shapes)


def reciprocal(energies: Floats) -> Floats:
    """Zero where there is no energy."""
    return np.divide(1, energies, out=np.zeros_like(energies), where=energies > 0)
