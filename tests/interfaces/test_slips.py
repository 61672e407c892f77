"""A plugin author's slips give the right numbers or a clear message, and never a wrong number in silence."""

from dataclasses import replace

import numpy as np
import pytest

from stomsfem_fx import RunError, Study, register
from stomsfem_fx.interfaces import Approximation, Fit, Surrogate, Upscaler
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.media import Draws
from stomsfem_fx.sampling import RandomSampler, Series, summarise
from tests.case_fixtures import SkeletonSpace

FIELD = {"kind": "gaussian", "covariance": "exponential", "lengths": 0.3, "transform": "exp"}


class Forgetful(RandomSampler):
    """Monte Carlo, with a slip."""

    name = "forgetful"
    slip: str

    def sample(self, context):
        def draws(start, count):
            right = Draws.random(context.laws, self.seed, start, count)
            return {
                "seed": replace(right, seed=None),
                "start": replace(right, start=0),
                "units": replace(right, values=context.laws.cdf(right.values) - 2),
                "count": right.part(0, count - 1),
                "own": Draws(right.values),
            }[self.slip]

        series = Series(context, [context.model()], draws, key=self)
        if self.slip != "own":
            return self.run(series)
        series.extend(self.samples)
        return summarise(series)


class Misplaced(Upscaler):
    """Static condensation, with a slip."""

    name = "misplaced"
    slip: str

    def upscale(self, context):
        def block(index):
            right = SkeletonSpace.block(space, index)
            if self.slip == "unknowns":
                return replace(right, rows=right.rows[1:], columns=right.columns[1:])
            return replace(right, particular=np.zeros((0, 0)))

        space = SkeletonSpace(context)
        space.block = block
        return space


class SlippedFit(Fit):
    def __init__(self, solve, slip):
        self.solve, self.slip = solve, slip

    def evaluate(self, values):
        matrix, basis = self.solve(values)
        return {
            "none": Approximation(matrix, basis),
            "tuple": (matrix, basis),
            "transposed": Approximation(matrix, basis.mT),
            "nan": Approximation(np.nan * matrix, basis),
        }[self.slip]


class Slipped(Surrogate):
    """Direct solves, with a slip."""

    name = "slipped"
    slip: str

    def fit(self, problem, medium):
        return SlippedFit(lambda values: problem.solve(medium.kappa(values)), self.slip)

    def expected_solves(self, variables):
        return 0.0


@pytest.fixture(autouse=True)
def offered(monkeypatch, exact_case):
    monkeypatch.setattr(registry(), "offers", list(registry().offers))
    for method in (Forgetful, Misplaced, Slipped):
        register(method)


def sampler(slip):
    return {"name": "forgetful", "slip": slip, "samples": 40}


@pytest.mark.parametrize("slip", ["seed", "start"])
def test_draws_without_a_seed_or_a_start_still_see_the_whole_field(exact_case, slip):
    case = exact_case | {"medium": FIELD, "parametrizer": {"name": "global-kl", "terms": 2}}
    right = Study(case | {"sampler": {"samples": 40}}).run(fine=True)
    found = Study(case | {"sampler": sampler(slip)}).run(fine=True)
    np.testing.assert_allclose(found.estimate.table, right.estimate.table, atol=1e-12)


def test_an_interval_holds_the_sampling_error_of_draws_without_a_seed(exact_case):
    probe = Study(exact_case | {"sampler": sampler("own")}).run(fine=True).summary["loads"]["mixed"]["probe"]
    assert np.ptp(probe["interval"]) > 3.9 * probe["standard_error"] > 0


def test_draws_that_the_laws_forbid_get_a_warning(exact_case):
    case = exact_case | {"sampler": sampler("units")}
    case["medium"]["base"] = 10
    (warning,) = Study(case).run(fine=True).summary["warnings"]
    assert "laws do not allow" in warning


@pytest.mark.parametrize(
    ("kind", "table", "cause"),
    [
        ("sampler", sampler("count"), "must give Draws with 8 rows"),
        ("upscaler", {"name": "misplaced", "slip": "unknowns"}, "misplaced gives block 0.*check_upscaler"),
        ("upscaler", {"name": "misplaced", "slip": "particular"}, "misplaced gives block 0"),
        ("surrogate", {"name": "slipped", "slip": "tuple"}, "must give an Approximation"),
        ("surrogate", {"name": "slipped", "slip": "transposed"}, "coordinates of shapes"),
        ("surrogate", {"name": "slipped", "slip": "nan"}, "slipped gives numbers that are not finite"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(exact_case, kind, table, cause):
    with pytest.raises(RunError, match=cause):
        Study(exact_case | {kind: table, "check": {"samples": 0}}).run()


@pytest.mark.parametrize("parametrizer", [{"name": "cells"}, {"name": "local-kl", "energy": 1}])
def test_right_plugins_pass_those_checks_on_a_random_field(exact_case, parametrizer):
    """Static condensation and direct solves make no error."""
    methods = {"parametrizer": parametrizer, "surrogate": {"name": "slipped", "slip": "none"}}
    study = Study(exact_case | methods | {"medium": FIELD, "check": {"samples": 0}})
    np.testing.assert_allclose(study.run().estimate.table, study.run(fine=True).estimate.table, atol=1e-8)
