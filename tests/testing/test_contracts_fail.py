"""The suites catch methods that are broken in one way each."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from stomsfem_fx.interfaces import (
    Approximation,
    Fit,
    InputError,
    LocalProblem,
    LocalSystem,
    Surrogate,
    Upscaler,
)
from stomsfem_fx.media import Draws
from stomsfem_fx.sampling import RandomSampler, Series
from stomsfem_fx.testing import (
    ContractError,
    check_parametrizer,
    check_sampler,
    check_surrogate,
    check_upscaler,
)
from stomsfem_plugins.parametrizers.given import Given
from stomsfem_plugins.upscalers.msfem import MsFEM

NOISE = np.random.default_rng(0)


def altered(target, name, change):
    """Pass the results of one of an object's methods through ``change``."""
    original = getattr(target, name)
    setattr(target, name, lambda *arguments: change(original(*arguments)))
    return target


@pytest.mark.parametrize(
    "method, change, rule",
    [
        ("kappa", lambda kappa: kappa[:, 1:], "must be an array of shape"),
        ("kappa", lambda kappa: kappa + 0.2, "the medium's mean"),
        ("kappa", lambda kappa: kappa + 1e-3 * NOISE.random(), "depend on its batch"),
        ("variables", lambda variables: variables + 1, "must lie between"),
        ("names", lambda names: names[:1], "name each variable"),
        ("local_medium", lambda local: replace(local, modes=local.modes / 2), "fine medium of the same draw"),
        ("local_values", lambda values: 2 * values, "must cover its values"),
    ],
)
def test_broken_parametrizers(method, change, rule):
    class Broken(Given):
        def parametrize(self, *arguments):
            return altered(super().parametrize(*arguments), method, change)

    with pytest.raises(ContractError, match=f"given, on an affine medium: .*{rule}"):
        check_parametrizer(Broken)


class Wrapped(LocalProblem):
    def __init__(self, problem, change=lambda *system: system, key=None):
        self.problem, self.change, self.key = problem, change, key

    def solve(self, kappa):
        return LocalSystem(*self.change(*self.problem.solve(kappa)))

    def fingerprint(self):
        return self.key


def solving(change):
    return lambda block: replace(block, problem=Wrapped(block.problem, change))


def with_a_careless_fingerprint(block):
    weight = 1 + 1e-3 * block.rows[0]
    return replace(
        block, problem=Wrapped(block.problem, lambda matrix, basis: (weight * matrix, basis), "same")
    )


@pytest.mark.parametrize(
    "method, change, rule",
    [
        ("lift", lambda values: values + 1, "lift must be linear"),
        ("lift", np.zeros_like, "u for load 'tilted'"),
        ("lift_flux", np.zeros_like, "the outputs for load 'source'"),
        ("block", lambda block: replace(block, rows=block.rows + 100), "rows must lie between"),
        ("block", lambda block: replace(block, nodes=block.nodes[::-1]), "nodes must be sorted"),
        ("block", solving(lambda matrix, basis: (matrix, basis.mT)), "the basis of block 0"),
        ("block", solving(lambda matrix, basis: (np.triu(matrix), basis)), "must be symmetric"),
        ("block", solving(lambda matrix, basis: (matrix[[0] * len(matrix)], basis)), "on its batch"),
        ("block", solving(lambda matrix, basis: (matrix + 1e-3, basis)), "scaling kappa"),
        ("block", solving(lambda matrix, basis: (2 * matrix, basis)), "u for load 'source'"),
        ("block", with_a_careless_fingerprint, "shares a fingerprint"),
    ],
)
def test_broken_upscalers(method, change, rule):
    class Broken(MsFEM):
        def upscale(self, context):
            return altered(super().upscale(context), method, change)

    with pytest.raises(ContractError, match=f"on quadrilaterals: .*{rule}"):
        check_upscaler(Broken)


def test_methods_that_are_incomplete_or_refuse_everything():
    class Nameless(Upscaler):
        pass

    class Abstract(Upscaler):
        name = "abstract"

    class Choosy(Abstract):
        def upscale(self, context):
            raise InputError("no")

    for method, rule in (
        (Given, "must subclass"),
        (Nameless, "a name"),
        (Abstract, "lacks upscale"),
        (Choosy, "refused"),
    ):
        with pytest.raises(ContractError, match=rule):
            check_upscaler(method)


class FaultyFit(Fit):
    def __init__(self, problem, medium, fault):
        self.problem, self.medium, self.fault = problem, medium, fault

    def evaluate(self, values):
        laws = self.medium.laws
        if self.fault == "clips":
            values = laws.from_standard(np.clip(laws.to_standard(values), -1, 1))
        matrix, basis = self.problem.solve(self.medium.kappa(values))
        factor = {"crude": 1.1, "boasts": 1 + 1e-5, "batched": 1 + 2e-10 * len(values), "forgets": 1 + 5e-9}
        return Approximation(
            factor.get(self.fault, 1) * matrix, basis[:, 1:] if self.fault == "short" else basis
        )

    def arrays(self):
        return {"text": np.array(["a"])} if self.fault == "text" else {}


@pytest.mark.parametrize(
    "fault, rule",
    [
        ("short", "the coordinates must be an array of shape"),
        ("crude", "within `accuracy` of the direct solve's"),
        ("boasts", "must not understate"),
        ("batched", "on its batch"),
        ("text", "numeric NumPy arrays"),
        ("forgets", "restore must give"),
        ("clips", "accurate or not be trusted"),
    ],
)
def test_broken_surrogates(fault, rule):
    class Broken(Surrogate):
        name = "broken"

        def fit(self, problem, medium):
            return FaultyFit(problem, medium, fault)

        def restore(self, problem, medium, arrays):
            return FaultyFit(problem, medium, None if fault == "forgets" else fault)

    with pytest.raises(ContractError, match=rule):
        check_surrogate(Broken)


@pytest.mark.parametrize(
    "change, rule",
    [
        (lambda found, _: {"mean": found.mean[:1]}, "mean must be an array of shape"),
        (lambda found, _: {"unbiased": True}, "called unbiased"),
        (lambda found, _: {"std": found.std**2, "field_std": None}, "standard deviation"),
        (lambda found, _: {"standard_error": found.std}, "must match the error over 30 seeds"),
        (
            lambda found, _: {"standard_error": found.standard_error / 2.2},
            "must match the error over 30 seeds",
        ),
        (lambda found, _: {"field_mean": found.mean[None] * 2}, "mean of the fields"),
        (lambda found, _: {"details": {"mean": found.mean}}, "plain JSON"),
        (lambda found, _: {"mean": found.mean + 1e-6 * NOISE.random(), "field_mean": None}, "same options"),
        (
            lambda found, context: {"mean": found.mean + 1e-6 * context.batch, "field_mean": None},
            "level's batch",
        ),
        (
            lambda found, context: {"mean": found.mean + 1e-6 * bool(context.directory), "field_mean": None},
            "interrupted",
        ),
        (lambda _, context: {"fallbacks": context.fine().evaluate(Draws(np.ones((1, 3))))[2]}, "needs_fine"),
    ],
)
def test_broken_samplers(change, rule):
    class Broken(RandomSampler):
        name = "broken"

        def sample(self, context):
            draws = partial(Draws.random, context.laws, self.seed)
            found = self.run(Series(context, [context.model()], draws, self))
            return replace(found, **change(found, context))

    with pytest.raises(ContractError, match=rule):
        check_sampler(Broken)


def test_under_mpirun_a_result_that_depends_on_the_ranks_is_caught(launch):
    script = """
from stomsfem_fx.testing import ContractError, check_parametrizer, check_sampler, check_surrogate
from stomsfem_plugins.parametrizers.given import Given
from stomsfem_plugins.samplers.monte_carlo import MonteCarlo
from stomsfem_plugins.surrogates.direct import Direct

class Broken(MonteCarlo):
    def sample(self, context):
        return MonteCarlo(seed=self.seed + context.comm.size).sample(context)

check_parametrizer(Given), check_surrogate(Direct), check_sampler(MonteCarlo)
try:
    check_sampler(Broken)
except ContractError as error:
    print(error)
"""
    done = launch("python", "-c", script, ranks=2, timeout=120)
    assert done.stdout.count("the result on 2 ranks must be that on one") == 2, done.stderr
