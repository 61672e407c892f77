"""What a case gives, what it leaves open, and how accurate a model it wants."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from stomsfem_fx.arrays import digest
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.conditioning import MOST_RATIO, Conditioning, contrasts
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.interfaces.selection import Methods, tolerance_of
from stomsfem_fx.media import AffineMedium
from stomsfem_fx.media.leading import has_long_tail
from stomsfem_fx.media.realisation_laws import population_of
from stomsfem_fx.offline.plan.block_sizes import automatic_table
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.treated import untreated
from stomsfem_fx.problem import Problem
from stomsfem_fx.sampling import RandomSampler

DEFAULT_ACCURACY = 1e-3
"""The same as gmsfem's default tolerance."""
_DIRECT = {"surrogate": {"name": "direct"}}
_PATIENCE = 5.0
"""Seconds that a person would rather wait than be overruled."""
_TIGHTEST_FROM_A_SAMPLER, _LOOSEST_ACCURACY = 1e-6, 1e-2
"""A sampler's tolerance is about means. Spreads and fields need the upper limit, and no fit pays below."""


class Brief:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.case = problem, problem.case
        self.methods = Methods.of(self.case)
        self.is_affine = isinstance(problem.medium, AffineMedium)
        self.population = population_of(problem.medium)
        if self.population:
            self._check_sampler_suits_realisations()
        if self.names_a_fit and problem.medium.transform.name == "facies":
            cause = f"kappa jumps between facies, which {self.methods.surrogate.name} cannot fit"
            raise InputError(f"{cause}; leave the surrogate out, or use direct", "surrogate.name")

    def _check_sampler_suits_realisations(self) -> None:
        sampler, realisations = self.methods.sampler, 'medium.draws = "realisations"'
        if not sampler.takes_realisations:
            cause = f"{sampler.name} chooses its own draws, which {realisations} does not allow"
            raise InputError(f"{cause}; use monte-carlo", "sampler.name")
        if (
            isinstance(sampler, RandomSampler)
            and not sampler.tolerance
            and (sampler.samples or 0) > self.population
        ):
            cause = f"there are only {self.population:,} realisations, and with {realisations}"
            raise InputError(
                f"{cause} each is used once; leave the key out to use them all", "sampler.samples"
            )

    @property
    def names_a_method(self) -> bool:
        """Whether the case asks for upscaling, by a key of its methods or by levels of its own."""
        case = self.case
        return bool(case.parametrizer or case.upscaler or case.surrogate or case.sampler.get("levels"))

    @cached_property
    def is_out_of_scale(self) -> bool:
        """Whether a film or a reaction is so unlike kappa that only a refined solve keeps the digits."""
        problem, medium = self.problem, self.problem.medium
        if not (loads := [load for load in problem.loads if load.couplings]):
            return False
        kappa = abs(medium.transform(medium.mean))
        most = max(MOST_RATIO, float(contrasts(problem.fem, kappa)))
        return any(Conditioning(own.on(problem.fem), own.dirichlet_nodes).of(kappa) > most for own in loads)

    @property
    def names_a_fit(self) -> bool:
        """Whether the case asks for a surrogate other than solving each cell problem."""
        return bool(self.case.surrogate and self.methods.surrogate.expected_solves(1))

    @property
    def has_open_levels(self) -> bool:
        return self.methods.sampler.takes_levels and "levels" not in self.case.sampler

    @property
    def has_open_truncation(self) -> bool:
        """Whether the medium is a field, on draws that any truncation shares, and the case gives none."""
        parametrizer, given = self.methods.parametrizer, self.case.parametrizer
        if parametrizer.name != "local-kl" or self.has_own_draws or given.keys() & {"energy", "terms"}:
            return False
        return isinstance(self.methods.sampler, RandomSampler)

    @property
    def is_settled(self) -> bool:
        """Whether the case leaves nothing of the model to a search."""
        case, upscaler = self.case, self.methods.upscaler
        if not (self.is_affine or isinstance(self.methods.sampler, RandomSampler)):
            return not self.population  # chosen points are values of the default parametrizer's variables
        if self.wants_mean_form:
            return case.coarse.is_given
        has_blocks = case.coarse.is_given or upscaler.name != "gmsfem" or self.has_own_draws
        return has_blocks and bool(case.surrogate) and not self.has_open_truncation

    @property
    def wants_mean_form(self) -> bool:
        """Whether the case names an upscaler that needs no surrogate, and asks for nothing that does."""
        case, methods = self.case, self.methods
        is_exact = not case.parametrizer or not methods.parametrizer.can_be_fitted
        return methods.upscaler.has_mean_form and is_exact and not self.names_a_fit

    @property
    def may_average(self) -> bool:
        if untreated(self.problem, registry().create("upscaler", {}, "averaging", self.case.directory)):
            return False
        if not self.names_a_method:
            return self.is_affine or isinstance(self.methods.sampler, RandomSampler)
        return self.wants_mean_form and self.methods.upscaler.name == "averaging"

    @property
    def may_loosen(self) -> bool:
        """Whether the accuracy is the default one for a field, which gives way where it is very dear."""
        asked = "tolerance" in self.case.upscaler or tolerance_of(self.methods.sampler)
        return not (self.is_affine or self.population or asked)

    @property
    def can_be_fitted(self) -> bool:
        """Fits need a kappa that is smooth in its variables, whose laws cover the samples."""
        return self.problem.medium.transform.name != "facies" and not self.population

    @property
    def patience(self) -> float:
        """The counted seconds that it is worth to do as the case suggests, and to keep a fitted model."""
        return _PATIENCE if self.case.coarse.is_given or self.names_a_method else 0.0

    @property
    def has_own_draws(self) -> bool:
        """Whether the global variables depend on the patches or the truncation, which then stay fixed."""
        parametrizer = self.methods.parametrizer
        if parametrizer.name == "local-kl":
            return self.is_affine or self.case.parametrizer.get("draw") == "coefficients"
        return parametrizer.name not in ("given", "cells")

    @cached_property
    def draw(self) -> dict[str, Any]:
        """The option that gives every parametrizer the planner may choose the same draws."""
        given = self.case.parametrizer.get("draw", "auto")
        if self.is_affine or self.population or self.has_own_draws:
            return {}
        if given == "auto" and isinstance(self.methods.sampler, RandomSampler):
            return {"draw": "leading"} if has_long_tail(self.problem.medium.field) else {}
        return {} if given == "auto" else {"draw": given}

    @property
    def sampler_keys(self) -> dict[str, Any]:
        """Each realisation is used once, so there are as many samples unless the case asks for fewer."""
        sampler = self.methods.sampler
        if not self.population or not isinstance(sampler, RandomSampler):
            return {}
        keys = {"samples": min(sampler.samples or self.population, self.population)}
        return keys | ({"sobol": False} if sampler.takes_levels else {})

    @property
    def exact_parametrizer(self) -> dict[str, Any]:
        return {"name": "given"} if self.is_affine else {"name": "cells", **self.draw}

    def fixed_plan(self) -> Plan:
        """Each open key has its method's own default."""
        if not self.case.parametrizer and (self.wants_mean_form or not self.can_be_fitted):
            return Plan({} if self.names_a_fit else {"parametrizer": {"name": "cells", **self.draw}})
        return Plan(
            {"parametrizer": self.draw} | ({} if self.can_be_fitted or self.case.surrogate else _DIRECT)
        )

    def exact_plan(self) -> Plan:
        """For the fine model: nothing is truncated, and no blocks need choosing."""
        tables = {"parametrizer": self.exact_parametrizer} | ({} if self.is_affine else _DIRECT)
        return Plan(
            tables if self.case.coarse.is_given else tables | {"coarse": automatic_table(self.problem.mesh)}
        )

    def finished(self, plan: Plan) -> Plan:
        """With what does not depend on the model."""
        plan = plan.adding("sampler", self.sampler_keys)
        wants_fine = plan.uses_fine or self.methods.sampler.needs_fine
        return replace(
            plan, fine_solver=self.problem.fastest_solver if wants_fine else None, question=self.question
        )

    @cached_property
    def question(self) -> str:
        """A hash of all that a plan depends on, except the loads and the number of samples."""
        mesh, given = self.problem.mesh, self.case.tables()
        tables = [(name, sorted(table.items())) for name, table in given.items() if name != "sampler"]
        return digest(
            mesh.points, mesh.cells, self.problem.medium.fingerprint(), tables, self.draw, self.accuracy
        )

    @cached_property
    def accuracy(self) -> float:
        """The relative error allowed in u and in the outputs."""
        if "tolerance" in self.case.upscaler and (given := tolerance_of(self.methods.upscaler)):
            return given
        sampler = self.methods.sampler
        if not isinstance(sampler, RandomSampler) or sampler.tolerance is None:
            return DEFAULT_ACCURACY
        if sampler.takes_levels:  # a few fine solves remove an error of some tolerances
            return min(max(2 * sampler.tolerance, DEFAULT_ACCURACY), _LOOSEST_ACCURACY)
        return min(max(sampler.tolerance, _TIGHTEST_FROM_A_SAMPLER), _LOOSEST_ACCURACY)
