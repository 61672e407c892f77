"""Linear combinations of an affine medium's variables, as the variables of its patches.

Such combinations are uncorrelated, but neither independent nor of any named law. So samplers go on
drawing the medium's own variables, and each combination's law only says where a surrogate must be good.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.interfaces import Floats, Ints, LocalMedium, Parametrization, log
from stomsfem_fx.media import AffineMedium, Laws
from stomsfem_plugins.parametrizers.given import GivenModes

_ROUND_OFF = 1e-10
"""A smaller entry of a unit vector is taken for the eigensolver's noise."""
_FAR = 6.0
"""In standard deviations: a Gaussian goes further once in 500 million draws."""


class CombinedVariables(GivenModes):
    """`local_values` gives the medium's own variables, then the combinations of two or more."""

    def __init__(
        self,
        medium: AffineMedium,
        patches: Sequence[Ints],
        combinations: Sequence[tuple[Ints, Floats]],
        supports: Sequence[Ints],
    ) -> None:
        """A combination is some variables and a unit vector of weights for their standardised values.

        ``supports`` lists the combinations that each patch keeps.
        """
        super().__init__(medium, patches)
        count, self._means = len(medium.laws), medium.laws.mean
        trimmed = [
            (variables[abs(row) > _ROUND_OFF], row[abs(row) > _ROUND_OFF]) for variables, row in combinations
        ]
        mixed = [(variables, row) for variables, row in trimmed if len(variables) > 1]
        is_mixed = np.array([len(variables) > 1 for variables, _ in trimmed], dtype=bool)
        columns = np.array([variables[0] for variables, _ in trimmed], dtype=int)
        columns[is_mixed] = count + np.arange(len(mixed))
        self._weights = _as_rows(mixed, count)
        self._inverse_deviations = 1 / np.where(medium.deviations > 0, medium.deviations, 1)
        self._column_laws = Laws.joined([medium.laws, self._covering_laws(mixed)])
        self._columns = [np.sort(columns[support]) for support in supports]
        self._keep_kappa_positive()
        self.supports_collocation = all((chosen < count).all() for chosen in self._columns)

    def local_medium(self, patch: int) -> LocalMedium:
        medium, cells, columns = self._medium, self._patches[patch], self._columns[patch]
        touching, shapes = medium.modes_on(cells)
        own = np.isin(touching, columns)
        weights = self._weights[columns[columns >= len(self.laws)] - len(self.laws)][:, touching]
        modes = np.vstack([shapes[own], weights @ (shapes * medium.deviations[touching, None])])
        base = medium.base[cells] + self._means[touching[~own]] @ shapes[~own]
        return LocalMedium(self._column_laws[columns], base, modes, medium.transform)

    def variables(self, patch: int) -> Ints:
        return self._columns[patch]

    def local_values(self, values: Floats) -> Floats:
        if self.supports_collocation:
            return values
        return np.hstack([values, ((values - self._means) * self._inverse_deviations) @ self._weights.T])

    def _covering_laws(self, mixed: Sequence[tuple[Ints, Floats]]) -> Laws:
        laws = self.laws
        ends = (_ends(laws) - self._means) * self._inverse_deviations
        triples = []
        for variables, row in mixed:
            lows, highs = np.sort(ends[:, variables] * row, axis=0)
            # A sum of many terms never comes near the ends of its range.
            low, high = max(lows.sum(), lows.min() - _FAR), min(highs.sum(), highs.max() + _FAR)
            bell_shaped = laws.gaussian[variables].any() or high > _FAR
            heavy_tailed = laws.logarithmic[variables].any()
            triples.append(
                ("normal", 0.0, 1.0) if bell_shaped and not heavy_tailed else ("uniform", low, high)
            )
        covering = Laws.of(triples)
        # Surrogates must stay within the box on which `_keep_kappa_positive` tests kappa.
        reach = np.where(covering.gaussian & laws.truncated.any(), _FAR, np.inf)
        return replace(covering, lowest=-reach, highest=reach)

    def _keep_kappa_positive(self) -> None:
        """A surrogate visits the whole box of its variables, whose corners no true draw need reach."""
        medium, count, reverted = self._medium, len(self.laws), 0
        for patch, cells in enumerate(self._patches):
            columns, touching = self._columns[patch], medium.variables_on(cells)
            self._columns[patch] = columns = columns[(columns >= count) | np.isin(columns, touching)]
            if (columns >= count).any() and (medium.transform.name == "none" or medium.transform.minimum < 0):
                local = self.local_medium(patch)
                least = local.base + (_ends(local.laws)[:, :, None] * local.modes).min(axis=0).sum(axis=0)
                if (medium.transform(least) <= 0).any():
                    self._columns[patch], reverted = touching, reverted + 1
        if reverted:
            log.warning(
                "%d patches keep the medium's own variables: truncation could make kappa negative", reverted
            )


def own_if_as_sparse(own: Parametrization, mixed: Parametrization, patches: int) -> Parametrization:
    """A medium's own variables are independent, where combinations of them are only uncorrelated."""
    totals = [sum(len(each.variables(patch)) for patch in range(patches)) for each in (own, mixed)]
    return own if totals[0] <= 1.05 * totals[1] else mixed


def _ends(laws: Laws) -> Floats:
    """(2, variables): the range of each, or nearly all of it."""
    return laws.from_standard(np.outer([-1, 1], np.where(laws.gaussian, _FAR, 1)))


def _as_rows(combinations: Sequence[tuple[Ints, Floats]], width: int) -> csr_array:
    if not combinations:
        return csr_array((0, width))
    variables, weights = zip(*combinations, strict=True)
    starts = np.cumsum([0, *map(len, variables)])
    return csr_array((np.concatenate(weights), np.concatenate(variables), starts), (len(variables), width))
