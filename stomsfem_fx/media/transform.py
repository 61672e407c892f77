"""The map from beta to the scalar factor of kappa."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from stomsfem_fx.arrays import Floats


@dataclass(frozen=True)
class Transform:
    """The map from beta to kappa / scale: Hou, Li and Zhang, equations (9) and (10).

        none:  beta
        exp:   minimum + exp(beta)
        tanh:  (maximum + minimum) / 2 + (maximum - minimum) / 2 * tanh(beta)

    These three are smooth and increase. ``facies`` belongs to the subclass `Facies`, which does neither.
    """

    name: Literal["none", "exp", "tanh", "facies"] = "none"
    """Which map it is."""
    minimum: float = 0.0
    """The lower bound of ``exp`` and ``tanh``."""
    maximum: float = 1.0
    """The upper bound of ``tanh``."""

    def __call__(self, beta: Floats) -> Floats:
        """kappa / scale for these values of beta."""
        if self.name == "exp":
            return self.minimum + np.exp(beta)
        if self.name == "tanh":
            return self.minimum + (self.maximum - self.minimum) / (1 + np.exp(np.minimum(-2 * beta, 700)))
        return beta

    def inverse(self, kappa: Floats) -> Floats:
        """beta for these values of kappa / scale. One that the transform cannot give becomes NaN or
        infinite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.name == "exp":
                return np.log(kappa - self.minimum)
            if self.name == "tanh":
                return np.log((kappa - self.minimum) / (self.maximum - kappa)) / 2
        return kappa
