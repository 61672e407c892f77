"""From the nodes of a rule to the standard variables of the laws."""

import numpy as np
from scipy.special import ndtr, ndtri

from stomsfem_fx.interfaces import Floats
from stomsfem_fx.media import Laws


def standard_at(nodes: Floats, laws: Laws) -> Floats:
    """A node for N(0, 1) moves to the same quantile of a truncated law, for which its weight then holds."""
    if not (cut := laws.truncated).any():
        return nodes
    own, lowest, highest = nodes[:, cut], laws.lowest[cut], laws.highest[cut]
    # Each node is measured from its nearer tail, where probabilities keep their digits.
    beyond = ndtr(np.where(own > 0, -highest, lowest)) + ndtr(-abs(own)) * (ndtr(highest) - ndtr(lowest))
    standard = nodes.copy()
    standard[:, cut] = np.where(own > 0, -1, 1) * ndtri(beyond)
    return standard
