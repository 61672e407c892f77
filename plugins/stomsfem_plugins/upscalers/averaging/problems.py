"""One block's averaged coefficient, and the matrix that it gives."""

from functools import cached_property

import numpy as np

from stomsfem_fx.fem import Discretisation
from stomsfem_fx.interfaces import Bools, Floats, Ints, LocalProblem, LocalSystem, digest, rounded
from stomsfem_fx.linalg import ElementSystem
from stomsfem_fx.media import power_means

RIDGE = 1e-11
"""Functions cut off by the mesh's boundary can be dependent. This keeps their matrix definite."""
_FLAT = 1e-6
"""Relative. Mesh files round their coordinates, so smaller offsets and normals count as zero."""


def scalar_sizes(scale: Floats) -> Floats:
    """For each cell, the geometric mean of the scale's principal values."""
    if scale.ndim == 1:
        return scale
    return np.exp(np.log(scale if scale.ndim == 2 else np.linalg.eigvalsh(scale)).mean(axis=1))


class _FixedBasis(LocalProblem):
    def __init__(self, fem: Discretisation, cells: Ints, basis: Floats, factor: float) -> None:
        self._fem, self._cells, self._basis, self._factor = fem, cells, basis, factor

    def fingerprint(self) -> str:
        return digest(
            type(self).__name__, self._factor, self._fem.fingerprint(self._cells), rounded(self._basis, 1e-9)
        )

    def _projected(self, matrices: Floats, connectivity: Ints) -> Floats:
        """Element matrices (..., elements, k, k) -> (..., columns, columns)"""
        values = self._basis[connectivity]
        return np.einsum("cia,...cib->...ab", values, matrices @ values)

    def _system(self, matrices: Floats) -> LocalSystem:
        links = RIDGE * abs(matrices)
        matrices = matrices - links + links.sum(axis=2, keepdims=True) * np.eye(matrices.shape[2])
        return LocalSystem(matrices, np.repeat(self._basis[None], len(matrices), axis=0))

    @cached_property
    def _shares(self) -> Floats:
        volumes = self._fem.mesh.volumes[self._cells]
        return volumes / volumes.sum()


class MeanProblem(_FixedBasis):
    """The coefficient is a power mean of kappa times the scale's size. Anisotropy is averaged plainly.

    The cells that are marked ``resolved`` keep their own kappa, and stay out of the mean.
    """

    def __init__(
        self, fem: Discretisation, cells: Ints, basis: Floats, factor: float, power: float, resolved: Bools
    ) -> None:
        super().__init__(fem, cells, basis, factor)
        self._power, self._resolved = power, resolved
        self._sizes = scalar_sizes(fem.scale[cells])
        self.scales_with_kappa = fem.couplings is None or bool((fem.elements(cells).owners >= 0).all())
        self.unity = fem.unity[fem.local_numbering(cells)[0]] if fem.couplings else None

    def fingerprint(self) -> str:
        return digest(super().fingerprint(), self._power, *([self._resolved] if self._resolved.any() else []))

    @cached_property
    def _matrices(self) -> Floats:
        """That of the mean, those of the resolved cells, and that of the terms without kappa."""
        connectivity, matrices, owners, _ = self._fem.elements(self._cells)
        averaged = np.flatnonzero(~self._resolved)
        matrices[averaged] /= self._sizes[averaged, None, None]
        groups = [averaged, *np.flatnonzero(self._resolved)[:, None], np.flatnonzero(owners < 0)]
        return np.array([self._projected(matrices[own], connectivity[own]) for own in groups])

    def solve(self, kappa: Floats) -> LocalSystem:
        shares = self._shares * ~self._resolved
        means: Floats = np.ones((len(kappa), 1))
        if shares.any():
            means = power_means(kappa * self._sizes, shares[None] / shares.sum(), self._power)
        factors = np.hstack([self._factor * means, kappa[:, self._resolved], np.ones_like(means)])
        return self._system(np.tensordot(factors, self._matrices, 1))


class FlowProblem(_FixedBasis):
    """The tensor K with mean flux = -K mean gradient, for a flow along each axis.

    Each flow has u = x on the two ends of the block and no flow through its other sides, which is exact
    for layers along or across it. K is made symmetric and kept between the harmonic and arithmetic means.
    """

    def solve(self, kappa: Floats) -> LocalSystem:
        weights, matrices = self._gradients
        flows = np.concatenate([system.solve(kappa, ends) for system, ends in self._flows], axis=2)
        on_cells = np.einsum("cai,dcif->dcaf", weights, flows[:, self._connectivity])
        conductivity = kappa[:, :, None, None] * self._tensors
        gradient = np.einsum("c,dcaf->daf", self._shares, on_cells)
        flux = np.einsum("c,dcab,dcbf->daf", self._shares, conductivity, on_cells, optimize=True)
        tensor = flux @ np.linalg.pinv(gradient)
        principal, axes = np.linalg.eigh((tensor + tensor.mT) / 2)
        least, most = (kappa * own for own in np.linalg.eigvalsh(self._tensors).T[[0, -1]])
        bounds = power_means(least, self._shares[None], -1), power_means(most, self._shares[None], 1)
        tensor = axes * np.clip(principal, *bounds)[:, None] @ axes.mT
        return self._system(self._factor * np.tensordot(tensor, matrices, 2))

    def release(self) -> None:
        for name in ("_flows", "_gradients", "_connectivity", "_points", "_tensors"):
            vars(self).pop(name, None)

    @cached_property
    def _connectivity(self) -> Ints:
        return self._fem.local_numbering(self._cells)[1]

    @cached_property
    def _points(self) -> Floats:
        points = self._fem.mesh.points[self._fem.local_numbering(self._cells)[0]]
        return points - points[0]

    @cached_property
    def _tensors(self) -> Floats:
        scale = self._fem.scale[self._cells]
        return scale if scale.ndim == 3 else scale.reshape(len(scale), -1, 1) * np.eye(self._fem.mesh.dim)

    @cached_property
    def _gradients(self) -> tuple[Floats, Floats]:
        """The map (cells, dim, k) to each cell's mean gradient, and the matrix of each entry of K."""
        matrices = self._fem.unit_stiffness(self._cells)
        isotropic, corners = np.einsum("aacij->cij", matrices), self._points[self._connectivity]
        volumes = self._fem.mesh.volumes[self._cells]
        return corners.mT @ isotropic / volumes[:, None, None], self._projected(matrices, self._connectivity)

    @cached_property
    def _flows(self) -> list[tuple[ElementSystem, Floats]]:
        """The ends are the nodes whose outward normal leans most to this axis, and the farthest ones."""
        weights, points = self._gradients[0], self._points
        normals = np.zeros(points.shape)
        np.add.at(normals, self._connectivity, weights.mT * self._shares[:, None, None])
        lengths = np.linalg.norm(normals, axis=1)
        leaning = abs(normals) > np.maximum(0.9 * lengths, _FLAT * lengths.max())[:, None]
        margin = _FLAT * np.ptp(points, axis=0)
        farthest = (points < points.min(axis=0) + margin) | (points > points.max(axis=0) - margin)
        stiffness, flows = self._fem.stiffness(self._cells), []
        for along, is_end in zip(points.T, (leaning | farthest).T, strict=True):
            ends = np.flatnonzero(is_end)
            system = ElementSystem(self._connectivity, stiffness, ends, solver=self._fem.solvers.cell)
            flows.append((system, along[ends, None]))
        return flows
