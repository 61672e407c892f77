"""How the variance of global modes is spread over the patches, and which of it the patches can spare."""

from collections.abc import Callable, Sequence

import numpy as np

from stomsfem_fx.interfaces import Bools, Comm, Floats, InputError, Ints, Parametrization, log, shared_map
from stomsfem_plugins.parametrizers.global_modes import (
    GlobalModes,
    localising_rotation,
    parametrization_of,
    polar,
)

_MAX_MODES = 2500
"""Each step of the rotation takes a dense SVD of this size."""
_MAX_ENTRIES = 60_000_000
"""480 MB on each rank."""
_SAMPLED_CELLS = 10_000
"""Candidates for the peaks of the first modes: four for each mode, at the most modes allowed."""
_MAX_STEPS = 100
"""Bounds the work. Every step gives a valid rotation, so stopping early costs only sparsity."""
_PATIENCE = 8
"""The count of pairs does not fall at every step, so the iteration waits this long for a gain."""
_LONG_WORK = 3e11
"""Multiply-adds: half a minute at ten billion a second."""
_REMEDY = "lower parametrizer.energy, set parametrizer.terms, or use local-kl (given, for an affine medium)"


def check_size(count: int, patches: Sequence[Ints]) -> None:
    """Refuse, or announce, the work of making ``count`` global modes sparse."""
    if count > _MAX_MODES or count * len(patches) > _MAX_ENTRIES:
        raise InputError(f"{count:,} global modes are too many to make sparse: {_REMEDY}", "parametrizer")
    if count**2 * (sum(map(len, patches)) + 300 * count) > _LONG_WORK:
        log.warning(
            "Making %d global modes sparse may take minutes in every run; to avoid it, %s", count, _REMEDY
        )


def local_bases(
    comm: Comm, modes: GlobalModes, patches: Sequence[Ints], weights: Floats, tolerance: float = 1e-7
) -> list[Floats]:
    """For each patch an H with orthogonal columns and H H' = the Gram matrix of the modes there.

    Eigenvalues below ``tolerance`` times the largest are left out.
    """

    def factor(patch: int) -> Floats:
        values = modes.on(patches[patch]) * np.sqrt(weights[patches[patch]])
        present = values.any(axis=1)
        values = values[present]
        if len(values) > values.shape[1]:
            energies, vectors = np.linalg.eigh(values.T @ values)
            columns = values @ vectors
        else:
            energies, vectors = np.linalg.eigh(values @ values.T)
            columns = vectors * np.sqrt(np.abs(energies))
        columns = columns[:, energies > tolerance * energies.max(initial=0)]
        result = np.zeros((len(modes), columns.shape[1]))
        result[present] = columns[:, ::-1]
        return result

    return bounded_map(comm, factor, patches)


def bounded_map(comm: Comm, work: Callable[[int], Floats], patches: Sequence[Ints]) -> list[Floats]:
    """`shared_map` over the patches, refused once the results promise to fill the memory."""
    results: list[Floats] = []
    for start in range(0, len(patches), 256):
        sizes = [len(cells) for cells in patches[start : start + 256]]
        results += shared_map(comm, lambda task, start=start: work(start + task), sizes)  # type: ignore[misc]
        if sum(result.size for result in results) * len(patches) / len(results) > _MAX_ENTRIES:
            raise InputError(
                f"the global modes need too much memory to be made sparse: {_REMEDY}", "parametrizer"
            )
    return results


class PatchEnergies:
    """A cell that several patches cover is shared equally among them, so energies add up to variance."""

    def __init__(self, comm: Comm, modes: GlobalModes, patches: Sequence[Ints]) -> None:
        self._modes, self._patches = modes, patches
        cover = np.bincount(np.concatenate(patches), minlength=len(modes.medium.base))
        factors = local_bases(comm, modes, patches, modes.medium.mesh.volumes / np.maximum(cover, 1))
        self.factor = np.hstack(factors)
        """(modes, columns): the factors of all patches, side by side"""
        self.owner = np.repeat(np.arange(len(patches)), [factor.shape[1] for factor in factors])
        """The patch of each column."""

    def kept(self, rotated: Floats, wanted: float) -> tuple[Bools, Floats]:
        """The fewest (mode, patch) pairs whose energies reach ``wanted``, and all pairs' energies.

        ``rotated`` is a rotation times `factor`.
        """
        energies = np.array([np.bincount(self.owner, row**2, len(self._patches)) for row in rotated])
        rising = np.sort(energies, axis=None)
        spared = np.searchsorted(np.cumsum(rising), rising.sum() - wanted, side="right")
        # Equal energies stay together, so that round-off decides nothing on a symmetric mesh.
        return energies > max((1 - 1e-7) * rising[min(spared, len(rising) - 1)], 1e-20 * rising[-1]), energies

    def sparsest(self, wanted: float, rival: Floats | None = None) -> Floats:
        """A rotation of the modes, which keeps their variables uncorrelated, that needs few pairs.

        It starts from modes that each peak at one cell, or from ``rival`` if that needs fewer.
        Two steps alternate until the total local dimension stops falling: keep the fewest pairs that hold
        the wanted energy; then raise the energy in those pairs by an orthogonal Procrustes step.
        """
        count = len(self._modes.medium.base)
        cells = np.sort(np.random.default_rng(0).permutation(count)[:_SAMPLED_CELLS])
        starts = [localising_rotation(self._modes.on(cells))] + ([] if rival is None else [rival])
        rotation = min(starts, key=lambda start: int(self.kept(start @ self.factor, wanted)[0].sum()))
        best, fewest, found_at = rotation, np.inf, 0
        for step in range(_MAX_STEPS):
            rotated = rotation @ self.factor
            kept = self.kept(rotated, wanted)[0]
            if kept.sum() < 0.998 * fewest:
                best, fewest, found_at = rotation, int(kept.sum()), step
            if step - found_at == _PATIENCE:
                break
            # The small multiple of the old rotation fixes the modes that no patch keeps.
            target = (rotated * kept[:, self.owner]) @ self.factor.T
            rotation = polar(target + 1e-6 * np.abs(target).max() * rotation)
        return best

    def parametrization(self, rotation: Floats, wanted: float, terms: int | None = None) -> Parametrization:
        """The rotated modes, most energetic first, each on the patches that cannot spare it."""
        kept, energies = self.kept(rotation @ self.factor, wanted)
        totals = (energies * kept).sum(axis=1)
        order = np.argsort(-np.round(totals / totals.max(), 10), kind="stable")
        order = order[totals[order] > 0][:terms]
        modes = GlobalModes(self._modes.medium, rotation[order] @ self._modes.directions, self._modes.span)
        return parametrization_of(modes, self._patches, [np.flatnonzero(column) for column in kept[order].T])
