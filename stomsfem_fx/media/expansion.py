"""Karhunen-Loeve (KL) expansions of a medium's beta, on the whole mesh and on patches.

On a region P, the KL functions f_k solve the eigenproblem of Hou, Li and Zhang, equation (5):

    integral over P of Cov(x, y) f_k(y) dy = lambda_k f_k(x).

beta is constant on cells, so this is the symmetric matrix problem for V^(1/2) C V^(1/2), where V holds the
cells' volumes. The modes are sqrt(lambda_k) f_k, and a `Truncation` says how many are kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial, reduce
from time import perf_counter

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, rounded
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.media.conditioned import ConditionedMedium
from stomsfem_fx.media.conditioned_spectrum import PriorOnPatch
from stomsfem_fx.media.fields.cholesky import pivoted_cholesky
from stomsfem_fx.media.fields.field import LONG_SECONDS, MatrixField, batches
from stomsfem_fx.media.fields.grid import Grid
from stomsfem_fx.media.fields.kronecker import KroneckerField, axis_eigenpairs, product_eigenvalues
from stomsfem_fx.media.fields.products import times_covariance, times_own_covariance
from stomsfem_fx.media.gaussian import GaussianMedium
from stomsfem_fx.media.kernels import CovarianceKernel
from stomsfem_fx.media.medium import Medium
from stomsfem_fx.media.spectrum import (
    DENSE_CELLS,
    Truncation,
    eigenpairs,
    factor_eigenpairs,
    leading_eigenpairs,
    refuse_if_large,
)
from stomsfem_fx.parallel import Comm, on_root, shared_map
from stomsfem_fx.parallel.reporting import log

_LOW_RANK_FROM_CELLS = 500
"""On larger patches, a smooth kernel's low-rank factor is tried before the whole matrix is formed."""
_MAX_MODE_BYTES = 1.5 * 2**30
"""Every rank holds the modes of all patches."""
_UNAFFECTED = 1e-9
"""Measurements that take less than this share of a patch's variance leave it the prior's expansion."""
_REMEDY = "use smaller blocks, or a lower parametrizer.energy with the multilevel sampler"


@dataclass(frozen=True, eq=False)
class AxisFactors:
    """One axis of an expansion whose KL functions are products over the axes."""

    cells: Ints
    """For each coordinate on this axis, the position in the patch of a cell that has it."""
    vectors: Floats
    """(factors, coordinates), orthonormal"""
    of_term: Ints
    """The factor of each term."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """The truncated KL expansion on one patch: Hou, Li and Zhang, equation (6).

    beta less its mean is about ``coefficients @ modes``, for uncorrelated coefficients of variance 1.
    """

    eigenvalues: Floats
    """The kept eigenvalues, largest first."""
    modes: Floats
    """Each KL function times the root of its eigenvalue: (terms, patch cells)."""
    volumes: Floats
    """The volumes of the patch's cells, which weigh the inner product."""
    axes: Sequence[AxisFactors] = ()
    """The factors of the KL functions along each axis, if they are products; else empty."""

    def coefficients(self, fluctuation: Floats) -> Floats:
        """The KL coefficients of beta less its mean: (..., patch cells) -> (..., terms)."""
        return (fluctuation * self.volumes) @ self.modes.T / self.eigenvalues

    def functionals(self) -> Floats:
        """(terms, patch cells): the matrix of `coefficients`."""
        return self.modes * self.volumes / self.eigenvalues[:, None]


def global_expansion(medium: Medium, truncation: Truncation) -> tuple[Floats, Floats, float]:
    """The kept eigenvalues, their directions, and the sum of all eigenvalues.

    The directions are orthonormal rows in the latent space of ``medium.field``: the coefficients are
    ``latent @ directions.T`` and the modes ``field.sample(directions)``.
    """
    field, volumes = medium.field, medium.mesh.volumes
    if isinstance(field, MatrixField):
        total = float(field.variance() @ volumes)
    else:
        assert isinstance(medium, GaussianMedium)
        total = float(medium.kernel.between(medium.mesh.midpoints.T, medium.mesh.midpoints.T) @ volumes)
    if total == 0:
        return np.empty(0), np.empty((0, field.size)), total
    if isinstance(field, KroneckerField) and field.fills_grid and _all_equal(volumes):
        count = truncation.count(volumes[0] * field.eigenvalues, total)
        refuse_if_large(count, field.size, count, truncation)
        return volumes[0] * field.eigenvalues[:count], np.eye(count, field.size), total
    if field.size > field.cell_count:
        values, vectors = _by_products(partial(times_own_covariance, field), volumes, total, truncation)
        return values, field.adjoint(vectors * np.sqrt(volumes)) / np.sqrt(values)[:, None], total

    def apply(rows: Floats) -> Floats:
        parts = batches(len(rows), field.cell_count)
        return np.vstack([field.adjoint(field.sample(rows[part]) * volumes) for part in parts])

    return *leading_eigenpairs(apply, field.size, total, truncation), total


def local_expansions(
    comm: Comm, medium: Medium, patches: Sequence[Ints], truncation: Truncation, whole_in_focus: bool = False
) -> list[Expansion]:
    """The KL expansion on each patch, which is a list of cells. All ranks must call it, and share the work.

    Patches of a stationary medium that are translates of each other get the same object. With
    ``whole_in_focus``, those that hold cells of `Medium.focus` keep all their terms.
    """
    if whole_in_focus and len(medium.focus):
        in_focus = np.zeros(len(medium.base), bool)
        in_focus[medium.focus] = True
        chosen = [index for index, cells in enumerate(patches) if in_focus[cells].any()]
        found = local_expansions(comm, medium, patches, truncation)
        whole = local_expansions(comm, medium, [patches[index] for index in chosen], Truncation(energy=1))
        for index, expansion in zip(chosen, whole, strict=True):
            found[index] = expansion
        return found
    stationary = isinstance(medium, GaussianMedium) and medium.kernel.stationary
    shape_of = _translates(medium.mesh, patches) if stationary else list(range(len(patches)))
    shapes = sorted(set(shape_of), key=lambda patch: -len(patches[patch]))
    if not shapes:
        return []
    sizes = [len(patches[patch]) for patch in shapes]
    expand = _expander(medium, patches, truncation)

    # The largest patch goes first, and forecasts the rest.
    began = perf_counter()
    first = on_root(comm, lambda: expand(shapes[0]))
    seconds = (perf_counter() - began) * sum(sizes[1:]) / sizes[0] / comm.size
    terms = f"local-kl needs about {len(first.modes):,} terms on a patch"
    if (needed := 8 * len(first.modes) * sum(sizes)) > _MAX_MODE_BYTES:
        raise InputError(f"{terms}, and {needed / 2**30:.1f} GB for all modes: {_REMEDY}", "parametrizer")
    if seconds > LONG_SECONDS:
        log.warning(
            "%s, and up to %.0f s for %d patches; to shorten that, %s", terms, seconds, len(shapes), _REMEDY
        )
    rest = shared_map(comm, lambda task: expand(shapes[task + 1]), sizes[1:])
    expansions = dict(zip(shapes, [first, *rest], strict=True))
    return [expansions[shape] for shape in shape_of]


def _expander(medium: Medium, patches: Sequence[Ints], truncation: Truncation) -> Callable[[int], Expansion]:
    """From a patch's number to its expansion."""
    if not isinstance(medium, ConditionedMedium):
        return lambda patch: _expand(medium, patches[patch], truncation)
    prior, kriging, mesh = medium.prior, medium.kriging, medium.mesh
    shape_of = _translates(mesh, patches) if prior.kernel.stationary else range(len(patches))
    expand_prior = cache(_expander(prior, patches, truncation))

    @lru_cache(maxsize=4)
    def prior_on(patch: int) -> PriorOnPatch:
        points = np.ascontiguousarray(mesh.midpoints[patches[patch]].T)
        return PriorOnPatch(prior.kernel, points, mesh.volumes[patches[patch]])

    def expand(patch: int) -> Expansion:
        volumes, covariance = mesh.volumes[patches[patch]], prior_on(shape_of[patch])
        explained = kriging.explained(mesh.midpoints[patches[patch]].T) * np.sqrt(volumes)
        taken = np.square(explained).sum(axis=1)
        if taken.sum() <= _UNAFFECTED * covariance.total:
            return expand_prior(shape_of[patch])
        values, vectors = covariance.eigenpairs_less(explained[taken > 1e-18 * taken.sum()], truncation)
        return Expansion(values, np.sqrt(values)[:, None] * vectors / np.sqrt(volumes), volumes)

    return expand


def _translates(mesh: Mesh, patches: Sequence[Ints]) -> list[int]:
    """For each patch, the first that has the same cells in the same order, but for a shift."""
    known: dict[bytes, list[tuple[int, Floats, Floats]]] = {}
    firsts = []
    noise = 1e-14 * np.abs(mesh.bounds).max()
    for patch, cells in enumerate(patches):
        offsets, volumes = mesh.midpoints.take(cells, axis=0), mesh.volumes.take(cells)
        offsets = offsets.ravel() - np.tile(offsets[0], len(cells))
        width = np.abs(offsets).max()
        similar = known.setdefault((rounded(np.array([len(cells), width, volumes[0]])) >> 12).tobytes(), [])
        for first, other_offsets, other_volumes in similar:
            same_places = len(volumes) == len(other_volumes) and (
                np.abs(offsets - other_offsets).max() <= 1e-9 * width + noise
            )
            if same_places and np.abs(volumes / other_volumes - 1).max() <= 1e-8:
                firsts.append(first)
                break
        else:
            # Irregular patches can share a key by the thousand, and comparing them all would never pay.
            similar[63:] = [(patch, offsets, volumes)]
            firsts.append(patch)
    return firsts


def _expand(medium: Medium, cells: Ints, truncation: Truncation) -> Expansion:
    volumes = medium.mesh.volumes[cells]
    axes: list[AxisFactors] = []
    if isinstance(medium, GaussianMedium) and (
        medium.kernel.stationary or not isinstance(medium.field, MatrixField)
    ):
        points = np.ascontiguousarray(medium.mesh.midpoints[cells].T)
        product = _as_product(medium.kernel, points, volumes, truncation)
        values, vectors, axes = product or (*_from_kernel(medium.kernel, points, volumes, truncation), [])
    else:
        assert isinstance(medium.field, MatrixField)
        values, vectors = factor_eigenpairs(medium.field.rows_on(cells) * np.sqrt(volumes), truncation)
    return Expansion(values, np.sqrt(values)[:, None] * vectors / np.sqrt(volumes), volumes, axes)


def _as_product(
    kernel: CovarianceKernel, points: Floats, volumes: Floats, truncation: Truncation
) -> tuple[Floats, Floats, list[AxisFactors]] | None:
    """A separable kernel on a rectangular patch needs only one small eigenproblem on each axis."""
    variance = kernel.between(points[:, :1], points[:, :1])[0]
    if variance == 0 or not _all_equal(volumes) or (grid := Grid.through(points)).size != len(volumes):
        return None
    pairs = axis_eigenpairs(kernel, grid.axes) if kernel.is_separable(kernel.resolution(points)) else None
    if pairs is None:
        return None
    values, places = product_eigenvalues(pairs)
    count = truncation.count(values, len(volumes))
    refuse_if_large(count, len(volumes), count, truncation)
    factors = np.unravel_index(places[:count], [len(vectors) for _, vectors in reversed(pairs)])[::-1]
    axes = [
        AxisFactors(np.unique(index, return_index=True)[1], vectors[: of_term.max() + 1], of_term)
        for index, (_, vectors), of_term in zip(grid.index, pairs, factors, strict=True)
    ]
    on_cells = (axis.vectors[axis.of_term][:, index] for axis, index in zip(axes, grid.index, strict=True))
    return variance * volumes[0] * values[:count], reduce(np.multiply, on_cells), axes


def _from_kernel(
    kernel: CovarianceKernel, points: Floats, volumes: Floats, truncation: Truncation
) -> tuple[Floats, Floats]:
    """Eigenpairs from a low-rank factor if there is one, else from the matrix, else from products with it."""
    count, roots = len(volumes), np.sqrt(volumes)
    total = float(kernel.between(points, points) @ volumes)
    if count > _LOW_RANK_FROM_CELLS or total == 0:
        factor = pivoted_cholesky(kernel, points, 1e-10, min(count // 10, 400))
        if factor is not None:
            return factor_eigenpairs(factor * roots, truncation)
    if count <= DENSE_CELLS:
        return eigenpairs(
            roots[:, None] * kernel.between(points[:, :, None], points[:, None]) * roots, truncation
        )
    return _by_products(times_covariance(kernel, points), volumes, total, truncation)


def _by_products(
    product: Callable[[Floats], Floats], volumes: Floats, total: float, truncation: Truncation
) -> tuple[Floats, Floats]:
    roots = np.sqrt(volumes)
    return leading_eigenpairs(lambda rows: product(rows * roots) * roots, len(volumes), total, truncation)


def _all_equal(volumes: Floats) -> bool:
    return bool(np.ptp(volumes) <= 1e-9 * volumes[0])
