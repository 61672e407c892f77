"""The four methods that a case selects, with the defaults for those it leaves out."""

from dataclasses import dataclass
from typing import Any

from stomsfem_fx.case import Case
from stomsfem_fx.errors import InputError
from stomsfem_fx.interfaces import Parametrizer, Sampler, Surrogate, Upscaler
from stomsfem_fx.interfaces.registry import KINDS, registry

_SURROGATE_SHARE_OF_TOLERANCE = 0.2
"""Independent errors add in squares, so this adds 2% to the upscaler's."""


@dataclass(frozen=True)
class Methods:
    parametrizer: Parametrizer
    upscaler: Upscaler
    surrogate: Surrogate
    sampler: Sampler
    surrogate_follows: bool = False
    """Whether the surrogate's tolerance is a share of the upscaler's, and not the case's own."""

    @classmethod
    def of(cls, case: Case) -> "Methods":
        def create(kind: str, default: str) -> Any:
            return registry().create(kind, getattr(case, kind), default, case.directory)

        parametrizer = create("parametrizer", "given" if case.medium.kind == "affine" else "local-kl")
        upscaler = create("upscaler", "gmsfem")
        surrogate = create(
            "surrogate", "interpolation" if parametrizer.can_be_fitted or case.surrogate else "direct"
        )
        tolerance = tolerance_of(upscaler)
        follows = bool(
            tolerance and tolerance_of(surrogate) and "tolerance" not in surrogate.model_fields_set
        )
        if follows and tolerance:
            surrogate = surrogate.model_copy(update={"tolerance": _SURROGATE_SHARE_OF_TOLERANCE * tolerance})
        if not parametrizer.can_be_fitted and surrogate.expected_solves(1):
            cause = f"{parametrizer.name} leaves a variable for each cell, which {surrogate.name} cannot fit"
            raise InputError(f"{cause}; use the direct surrogate", "surrogate.name")
        return cls(parametrizer, upscaler, surrogate, create("sampler", "monte-carlo"), follows)

    def resolved(self) -> dict[str, dict[str, Any]]:
        """Each table with its name and all its options, as plain JSON values."""
        methods = {kind: getattr(self, kind) for kind in KINDS}
        return {
            kind: {
                "name": method.name,
                **method.model_dump(mode="json", fallback=lambda value: type(value).__name__),
            }
            for kind, method in methods.items()
        }


def tolerance_of(method: object) -> float | None:
    return getattr(method, "tolerance", None)
