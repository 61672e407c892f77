"""Functionals of a field from its leading latent variables alone.

Local variables are weighted means of the field over whole patches, and short waves nearly cancel in them.
The latent variables come longest wave first, so a number that depends on the patches, and not on the fine
mesh, gives nearly all of their variance.
"""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.fields.field import RandomField
from stomsfem_fx.media.latent_laws import SAMPLED_LATENTS

_MISSED_SHARE = 0.1
"""Of the variance that the functionals leave out anyway, so that the error grows by a twentieth."""
_MISSED_IN_FOCUS = 1e-6
"""Of the variance, which leaves kappa there right to about a thousandth."""
_PROBES = 2
"""Each probe costs two whole fields, and already averages over all patches."""


def has_long_tail(field: RandomField) -> bool:
    """Whether drawing all latent variables costs about as much as touching every cell."""
    return not field.is_local and field.size > 4 * SAMPLED_LATENTS


def leading_count(
    field: RandomField, functionals: csr_array, sizes: Floats, volumes: Floats, focus: Ints | None = None
) -> int:
    """How many latent variables these functionals need.

    They are the coefficients of orthogonal functions whose L2 norms are ``sizes``. ``volumes`` holds each
    cell's volume, times the number of patches that it is in. Random probes measure the variance that the
    functions leave out, and what each latent variable adds to theirs. The cells of the ``focus`` need
    nearly all of their own variance.
    """
    random = np.random.default_rng(0)
    draws = field.sample(random.standard_normal((_PROBES, field.size)))
    left_out = (draws**2 @ volumes).sum() - ((functionals @ draws.T * sizes[:, None]) ** 2).sum()
    signs = random.choice([-1.0, 1.0], (_PROBES, len(sizes)))
    added = (field.adjoint((signs * sizes) @ functionals) ** 2).sum(axis=0)
    missed = np.cumsum(added[::-1])[::-1]
    needed = int(np.count_nonzero(missed > _MISSED_SHARE * left_out))
    if focus is not None and len(focus):
        added = (field.adjoint(random.standard_normal((_PROBES, len(focus))), focus) ** 2).sum(axis=0)
        needed = max(needed, int(np.count_nonzero(np.cumsum(added[::-1]) > _MISSED_IN_FOCUS * added.sum())))
    return min(max(needed, SAMPLED_LATENTS, field.fewest_leading), field.size)
