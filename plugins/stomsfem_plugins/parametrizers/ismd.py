"""The intrinsic sparse mode decomposition (ISMD): Hou, Li and Zhang, section 2.1.2.

The algorithm is from their "A sparse decomposition of low rank symmetric positive semidefinite matrices"
(Multiscale Model. Simul. 15, 2017). Here the covariance C = G'G is never formed:

    1. On each part m of the mesh, take the SVD G_m = U_m S_m V_m'. The whitened blocks of C are
       L_mn = U_m' U_n.
    2. On each part, find the rotation D_m that diagonalises all L_mn L_mn' jointly. It separates
       the pieces of different modes.
    3. Join the pieces by a pivoted Cholesky factorisation of the matrix of all D_m' L_mn D_n. That is
       a pivoted QR factorisation of the columns U_m D_m, and the sparse modes are Q'G.
"""

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from scipy.linalg import null_space

from stomsfem_fx.interfaces import Bools, Comm, Floats, Ints, Parametrization, log, on_root, shared_map
from stomsfem_fx.media import AffineMedium, Medium
from stomsfem_plugins.parametrizers.combined import own_if_as_sparse
from stomsfem_plugins.parametrizers.given import GivenModes
from stomsfem_plugins.parametrizers.global_modes import GlobalModes, parametrization_of, pivots, unmixed
from stomsfem_plugins.parametrizers.joint_diagonalisation import joint_eigenvectors
from stomsfem_plugins.parametrizers.patch_energies import PatchEnergies, bounded_map, check_size, local_bases
from stomsfem_plugins.parametrizers.sparse_pca import modes_to_rotate
from stomsfem_plugins.parametrizers.truncating import Truncating

_ZERO = 1e-7
"""Relative to the standard deviation of beta on the same cell."""
_COMBINATIONS = 8
"""One random sum separates the modes almost surely. More guard against nearly equal eigenvalues."""
_MAX_RANK_TO_TRY_EXACTLY = 256
"""The exact attempt takes an SVD of this size on every part, and is wasted on a smooth field."""
_MAX_JACOBI_SIZE = 64
"""A sweep costs the fourth power of the local rank. Above this, one eigenproblem stands in for it."""


class ISMD(Truncating):
    """Finds the sparse modes that a covariance was made from (intrinsic sparse mode decomposition).

    Among all ways to write Cov = sum of g_k g_k', it seeks the one with the least total local dimension,
    which is the sum over the patches of the number of modes that touch each: Hou, Li and Zhang, equation (7).
    The result is optimal if every local dimension equals the local rank, and there is a warning if not. For a
    covariance without exactly sparse modes, the result is the start of `SparsePCA`'s iteration.
    """

    name = "ismd"

    energy: float = Field(
        0.99,
        gt=0,
        le=1,
        description="share of the variance of beta to keep; unless set, exact sparse modes all stay",
    )

    def parametrize(self, comm: Comm, medium: Medium, patches: Sequence[Ints]) -> Parametrization:
        parts, rank = _partition(medium, patches), medium.field.size
        must_be_exact = isinstance(medium, AffineMedium) or (self.energy == 1 and self.terms is None)
        if must_be_exact or rank <= _MAX_RANK_TO_TRY_EXACTLY:
            check_size(rank, patches)
            exact = _ExactModes(comm, GlobalModes(medium, np.eye(rank)), parts, must_be_exact)
            if must_be_exact or exact.is_sparse:
                _report(exact.touches, exact.bases)
                return self._from_exact(comm, exact, patches)
        modes, wanted = modes_to_rotate(comm, medium, self.truncation)
        check_size(len(modes), patches)
        factors = local_bases(comm, modes, parts, medium.mesh.volumes, max((1 - self.energy) / 4, 1e-12))
        bases = [factor / np.linalg.norm(factor, axis=0) for factor in factors]
        rotation, touches = on_root(comm, lambda: _decompose(bases))
        _report(touches, bases)
        # Without exactly sparse modes the Cholesky factor fills in, and sparse PCA takes over.
        energies = PatchEnergies(comm, modes, patches)
        start = np.vstack([rotation, null_space(rotation).T])
        return energies.parametrization(on_root(comm, lambda: energies.sparsest(wanted, start)), wanted)

    def _from_exact(self, comm: Comm, exact: "_ExactModes", patches: Sequence[Ints]) -> Parametrization:
        modes = exact.modes
        if len(modes) and (self.terms or ("energy" in self.model_fields_set and self.energy < 1)):
            energies = PatchEnergies(comm, modes, patches)
            wanted = np.square(energies.factor).sum() * (1 if self.terms else self.energy)
            return energies.parametrization(np.eye(len(modes)), wanted, self.terms)
        supports = shared_map(
            comm, lambda patch: exact.support(patches[patch]), [len(cells) for cells in patches]
        )
        result = parametrization_of(modes, patches, supports)
        if isinstance(modes.medium, AffineMedium) and not result.supports_collocation:
            # Modes that are linearly dependent on some part can come out slightly mixed.
            return own_if_as_sparse(GivenModes(modes.medium, patches), result, len(patches))
        return result


class _ExactModes:
    """The decomposition of the whole covariance, where a weak mode counts as much as a strong one."""

    def __init__(self, comm: Comm, latent: GlobalModes, parts: Sequence[Ints], always: bool) -> None:
        squares = shared_map(
            comm, lambda part: np.square(latent.on(parts[part])).sum(axis=0), [1] * len(parts)
        )
        self._noise = 1e-3 * _ZERO if isinstance(latent.medium, AffineMedium) else _ZERO
        self._deviations = np.zeros(len(latent.medium.base))
        self._deviations[np.concatenate(parts)] = np.sqrt(np.concatenate(squares))
        self._deviations = np.maximum(self._deviations, 1e-6 * self._deviations.max() + 1e-300)
        self.bases = bounded_map(comm, lambda part: self._range(latent, parts[part]), parts)
        ranks = [basis.shape[1] for basis in self.bases]
        # Sparse modes show in local ranks well below the global one.
        self.is_sparse = len(latent) == 0 or np.mean(ranks) < min(0.75 * len(latent), _MAX_JACOBI_SIZE)
        if self.is_sparse or always:
            directions, self.touches = on_root(comm, lambda: _decompose(self.bases))
            self.modes = GlobalModes(latent.medium, directions)
            self.is_sparse = self.touches.sum() == sum(ranks)

    def _range(self, latent: GlobalModes, cells: Ints) -> Floats:
        values = latent.on(cells) / self._deviations[cells]
        present = values.any(axis=1)
        left, singular, _ = np.linalg.svd(values[present], full_matrices=False)
        basis = np.zeros((len(latent), np.count_nonzero(singular > self._noise * np.sqrt(len(cells)))))
        basis[present] = left[:, : basis.shape[1]]
        return basis

    def support(self, cells: Ints) -> Ints:
        return np.flatnonzero(
            (np.abs(self.modes.on(cells)) > 10 * self._noise * self._deviations[cells]).any(axis=1)
        )


def _partition(medium: Medium, patches: Sequence[Ints]) -> list[Ints]:
    """The method needs parts that do not overlap: each cell goes to the patch it is most central in."""
    midpoints = medium.mesh.midpoints
    owner, least = np.zeros(len(midpoints), np.int32), np.full(len(midpoints), np.inf)
    for patch, cells in enumerate(patches):
        points = midpoints.take(cells, axis=0)
        distances = np.square(points - points.mean(axis=0)).sum(axis=1)
        nearer = distances < (1 - 1e-9) * least[cells]
        owner[cells[nearer]], least[cells[nearer]] = patch, distances[nearer]
    parts = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
    return [part for part in parts if len(part)]


def _decompose(bases: Sequence[Floats]) -> tuple[Floats, Bools]:
    """From the U_m: the modes' directions as orthonormal rows, and the parts that each touches."""
    stacked = np.hstack(bases)
    if stacked.size == 0:
        return np.empty((0, len(stacked))), np.empty((0, len(bases)), bool)
    owner = np.repeat(np.arange(len(bases)), [basis.shape[1] for basis in bases])
    columns = _locally_separated(bases, stacked, owner)
    # Of equally good pivots, take first the one that reaches the fewest parts.
    reach = (columns * ((stacked @ stacked.T) @ columns)).sum(axis=0)
    orthogonal, triangle, _ = pivots(columns * (1 + 0.1 / reach))
    directions = orthogonal.T[np.abs(triangle.diagonal()) > 10 * _ZERO]
    touches = np.array([np.bincount(owner, row**2, len(bases)) for row in directions @ stacked]) > 1e-10
    # Modes on the same parts can be rotated into each other at no cost.
    directions = unmixed(directions, np.unique(touches, axis=0, return_inverse=True)[1].ravel())
    order = np.argsort(np.abs(directions).argmax(axis=1), kind="stable")
    return directions[order], touches[order]


def _locally_separated(bases: Sequence[Floats], stacked: Floats, owner: Ints) -> Floats:
    """The columns U_m D_m. A few random sums over n stand for all L_mn L_mn', so the work is linear in m."""
    sums: list[list[Floats]] = [[] for _ in bases]
    for weights in np.random.default_rng(0).normal(size=(_COMBINATIONS, len(bases))):
        images = ((stacked * weights[owner]) @ stacked.T) @ stacked
        for part, image in enumerate(np.split(images, np.cumsum([b.shape[1] for b in bases])[:-1], axis=1)):
            sums[part].append(bases[part].T @ image)
    separated, ranks = list(bases), np.bincount(owner, minlength=len(bases))
    for rank in np.unique(ranks[ranks > 1]).tolist():
        parts = np.flatnonzero(ranks == rank)
        matrices = np.array([sums[part] for part in parts])
        vectors = (
            joint_eigenvectors(matrices) if rank <= _MAX_JACOBI_SIZE else np.linalg.eigh(matrices[:, 0])[1]
        )
        for part, rotation in zip(parts.tolist(), vectors, strict=True):
            separated[part] = bases[part] @ rotation
    return np.hstack(separated)


def _report(touches: Bools, bases: Sequence[Floats]) -> None:
    bound = sum(basis.shape[1] for basis in bases)
    if touches.sum() > bound:
        log.warning(
            "ISMD is not optimal here: its local dimensions add up to %d, and the local ranks only to %d. "
            "The covariance has no exactly sparse modes on these blocks; local-kl needs fewer variables",
            *(touches.sum(), bound),
        )
