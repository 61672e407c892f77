"""The four plugin interfaces, the data they exchange, and the helpers that plugins may use."""

from stomsfem_fx.arrays import Arrays, Bools, Floats, Ints, digest, rounded
from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.fem import LocalProblem, LocalSystem
from stomsfem_fx.interfaces.hooks import hookimpl
from stomsfem_fx.interfaces.lane_form import LaneForm, LaneLayout
from stomsfem_fx.interfaces.parametrizer import LocalMedium, Parametrization, Parametrizer
from stomsfem_fx.interfaces.sampler import (
    Drawn,
    Estimate,
    Evaluation,
    FieldSpace,
    Level,
    Sampler,
    SamplingContext,
    Tails,
)
from stomsfem_fx.interfaces.surrogate import Approximation, Fit, PolynomialForm, Surrogate
from stomsfem_fx.interfaces.upscaler import (
    LEAST_SPREAD,
    SPREAD_SLACK,
    Block,
    CoarseSpace,
    Upscaler,
    UpscalingContext,
)
from stomsfem_fx.parallel import Comm, on_root, shared_map, together
from stomsfem_fx.parallel.reporting import log, progress

__all__ = [
    "LEAST_SPREAD",
    "SPREAD_SLACK",
    "Approximation",
    "Arrays",
    "Block",
    "Bools",
    "CoarseSpace",
    "Comm",
    "Drawn",
    "Estimate",
    "Evaluation",
    "FieldSpace",
    "Fit",
    "Floats",
    "InputError",
    "Ints",
    "LaneForm",
    "LaneLayout",
    "Level",
    "LocalMedium",
    "LocalProblem",
    "LocalSystem",
    "Parametrization",
    "Parametrizer",
    "PolynomialForm",
    "RunError",
    "Sampler",
    "SamplingContext",
    "Surrogate",
    "Tails",
    "Upscaler",
    "UpscalingContext",
    "digest",
    "hookimpl",
    "log",
    "on_root",
    "progress",
    "rounded",
    "shared_map",
    "together",
]
