"""The options of parametrizers that keep part of the variance."""

from pydantic import Field

from stomsfem_fx.interfaces import Parametrizer
from stomsfem_fx.media import Truncation


class Truncating(Parametrizer):
    """A parametrizer that keeps a share of the variance, or a number of terms."""

    energy: float = Field(0.99, gt=0, le=1, description="share of the variance of beta to keep")
    terms: int | None = Field(None, ge=1, description="keep this many terms, whatever the energy")

    @property
    def truncation(self) -> Truncation:
        return Truncation(self.energy, self.terms)
