"""A plugin that has never heard of a term is refused, or right."""

import numpy as np
import pytest

import stomsfem_fx
from stomsfem_fx import Study
from stomsfem_fx.interfaces import Approximation, Fit, InputError, Surrogate
from stomsfem_fx.testing import ContractError, check_surrogate, check_upscaler
from stomsfem_fx.testing.cases import SQUARE, WITH_TERM
from stomsfem_plugins.surrogates.direct import Direct
from stomsfem_plugins.upscalers.gmsfem import GMsFEM
from stomsfem_plugins.upscalers.msfem import MsFEM
from tests.testing.released_bubbles import Bubbles


class Released(Bubbles):
    name = "released"  # the tutorial's tests register a "bubbles" in the same process


class OwnSpace(GMsFEM):
    name = "own-space"

    def upscale(self, context):
        return Bubbles().upscale(context)


class ScaledFit(Fit):
    def __init__(self, problem, medium):
        self.problem, self.medium = problem, medium

    def evaluate(self, values):
        matrix, basis = self.problem.solve(2 * self.medium.kappa(values))
        basis[:, :, matrix.shape[2] :] *= 2
        return Approximation(matrix / 2, basis)


class Scaled(Surrogate):
    name = "scaled"

    def fit(self, problem, medium):
        return ScaledFit(problem, medium)


class OwnFit(Direct):
    name = "own-fit"
    fit = Scaled.fit


@pytest.fixture(autouse=True)
def registered():
    for method in (Released, OwnSpace, Scaled, OwnFit):
        stomsfem_fx.register(method)


@pytest.mark.parametrize("name", ["released", "own-space"])
@pytest.mark.parametrize("term", WITH_TERM)
def test_upscalers_are_refused(name, term):
    with pytest.raises(InputError, match=f"{name} cannot treat .*; use gmsfem"):
        Study({**SQUARE, **WITH_TERM[term], "upscaler": {"name": name}}).run()


def test_an_exact_upscaler_stays_so_for_floating_and_uncertain_loads(exact_case, errors):
    exact_case["variables"] = {"rate": {"uniform": [1, 2]}}
    exact_case["loads"]["inflow"]["neumann"][0]["times"] = "rate"
    exact_case["loads"]["floating"] = {
        "source": [{"shape": "x - 0.5"}, {"shape": -1, "times": "rate"}],
        "neumann": [{"on": "left", "value": 1, "times": "rate"}],
    }
    exact_case["outputs"]["highest"] = {"max": "y < 0.5"}
    assert max(errors(exact_case)) < 1e-9


@pytest.mark.parametrize("name", ["scaled", "own-fit"])
def test_surrogates_are_refused_only_where_local_systems_do_not_scale(aquifer, name, errors):
    aquifer["surrogate"] = {"name": name}
    with pytest.raises(InputError, match=f"{name} may assume .* Robin conditions; use interpolation"):
        Study(aquifer).run()
    aquifer["loads"]["wet"] |= {"robin": [], "dirichlet": [{"on": "left", "value": 0}]}
    assert max(errors(aquifer)) < 1e-3


def test_the_suites_catch_false_claims(monkeypatch):
    class Boasting(Scaled):
        assumes_scaling = False

    class Misspelt(MsFEM):
        def treats(self):
            return frozenset({"Robin"})

    class Refusing(MsFEM):
        def treats(self):
            return frozenset({"wells"})

        def upscale(self, context):
            context.fem.stiffness(np.arange(len(context.fem.mesh.cells)))
            return super().upscale(context)

    class Forgetful(MsFEM):
        def treats(self):
            return frozenset({"robin"})

        def upscale(self, context):
            space = super().upscale(context)
            space.lift = lambda values: np.zeros(len(space.fixed))
            return space

    for suite in ("upscaler", "surrogate"):
        monkeypatch.setattr(f"stomsfem_fx.testing.{suite}._PROBLEMS", {})
    for check, method, rule in (
        (check_surrogate, Boasting, "Robin conditions: the matrix"),
        (check_upscaler, Misspelt, "must give some of"),
        (check_upscaler, Refusing, "names the term, but it is refused"),
        (check_upscaler, Forgetful, "the term 'robin': u for load"),
    ):
        with pytest.raises(ContractError, match=rule):
            check(method)
