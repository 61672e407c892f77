"""The fastest evaluator for each fit."""

from collections.abc import Callable, Sequence

from stomsfem_fx.interfaces import Fit, LocalMedium
from stomsfem_fx.online.evaluators.generic import GenericEvaluator
from stomsfem_fx.online.evaluators.lane_forms import LaneFormEvaluator
from stomsfem_fx.online.evaluators.polynomial import PolynomialEvaluator
from stomsfem_fx.online.evaluators.protocol import Evaluator
from stomsfem_fx.online.families import Layout


def evaluators_for(
    layout: Layout, fits: Sequence[Fit], local_medium: Callable[[int], LocalMedium]
) -> list[Evaluator]:
    """``fits`` has one for each family. Compiled evaluators come first; the generic one takes the rest."""
    left = list(zip(layout.families, fits, strict=True))
    evaluators: list[Evaluator] = []
    forms = [
        (family, fit.polynomial, local_medium(family.members[0])) for family, fit in left if fit.polynomial
    ]
    if forms:
        evaluators.append(PolynomialEvaluator(layout, forms))
        left = [(family, fit) for family, fit in left if not fit.polynomial]
    else:  # polynomials and lane forms want their coordinates in different orders
        for kind in dict.fromkeys(map(type, fits)):
            own = {block: fits[at] for block, at in enumerate(layout.family_of) if type(fits[at]) is kind}
            if evaluator := LaneFormEvaluator.of(layout, kind, own):
                evaluators.append(evaluator)
                left = [(family, fit) for family, fit in left if type(fit) is not kind]
    return [*evaluators, GenericEvaluator(layout, left)] if left else evaluators
