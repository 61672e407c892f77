"""The options of ``averaging``."""

from typing import Literal, Self

from pydantic import Field, model_validator

from stomsfem_fx.fem import MeanForm
from stomsfem_fx.interfaces import CoarseSpace, Upscaler, UpscalingContext, together
from stomsfem_plugins.upscalers.averaging.problems import RIDGE, scalar_sizes
from stomsfem_plugins.upscalers.averaging.space import AveragedSpace

_POWERS = {"geometric": 0.0, "harmonic": -1.0, "arithmetic": 1.0, "flow": None}


class Averaging(Upscaler):
    """Gives each block one averaged coefficient, or tensor, and uses ordinary finite elements on the blocks.

    This is the classical upscaling reviewed by Renard and de Marsily (Adv. Water Resour. 20, 1997). With
    volume shares w_c, a block's coefficient is the power mean

        K = (sum over its cells of w_c kappa_c^p)^(1/p),

    which is harmonic for p = -1, geometric for p -> 0 and arithmetic for p = 1. With ``mean = "flow"``, it is
    the tensor that maps mean gradients to mean fluxes, from one cell problem along each axis. Nothing is
    iterated or trained, and the error falls only with the size of the blocks.
    """

    name = "averaging"

    mean: Literal["geometric", "harmonic", "arithmetic", "power", "flow"] = Field(
        "geometric", description="flow finds a tensor from a flow along each axis of the block"
    )
    power: float | None = Field(
        None, ge=-1, le=1, strict=True, description="the exponent of the power mean, which it selects"
    )
    factor: float = Field(1.0, gt=0, strict=True, description="multiplies every block's coefficient")

    @model_validator(mode="before")
    @classmethod
    def _power_selects_its_mean(cls, options: dict[str, object]) -> dict[str, object]:
        return options if options.get("power") is None else {"mean": "power", **options}

    @model_validator(mode="after")
    def _has_its_exponent(self) -> Self:
        if (self.mean == "power") != (self.power is not None):
            raise ValueError('mean = "power" needs the key power, and no other mean takes it')
        return self

    def treats(self) -> frozenset[str]:
        """A tensor from flows through the block knows diffusion alone."""
        return (
            frozenset() if self._exponent is None else frozenset({"reaction", "robin", "wells", "inner flux"})
        )

    @property
    def has_mean_form(self) -> bool:
        return self._exponent is not None

    def mean_form(self, context: UpscalingContext) -> MeanForm:
        assert self._exponent is not None
        functions = AveragedSpace(context, self._exponent, self.factor).free
        return MeanForm(
            functions, scalar_sizes(context.fem.scale), self._exponent, self.factor, RIDGE, context.focus
        )

    @property
    def _exponent(self) -> float | None:
        return _POWERS.get(self.mean, self.power)

    def upscale(self, context: UpscalingContext) -> CoarseSpace:
        with together(context.comm):
            return AveragedSpace(context, self._exponent, self.factor)
