"""Stratified corrections on models whose statistics are known."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stomsfem_fx.interfaces import Drawn
from stomsfem_fx.media import Draws, LatentLaws
from stomsfem_fx.sampling import Correction, Series, Strata, independent_error, tails_of
from stomsfem_fx.testing.toy import LAWS, ToyContext
from stomsfem_plugins.samplers.multilevel import Multilevel


def heavy(values):
    return np.c_[values[:, 2] ** 8, values[:, 0]]


def corrected(seed, count, solves):
    """With the fine model's outputs for all the draws."""
    context, draws = ToyContext(function=heavy), partial(Draws.random, LAWS, seed)
    model = context.model()
    model.function = lambda values: heavy(values) ** 1.2
    strata = Strata(context, Drawn(model, draws, independent_error), count)
    strata.grow(table := model.evaluate(draws(0, count)).outputs)
    correction = Correction(context, [model, context.fine()], strata, seed, title="", fewest=4, most=count)
    correction.extend(solves)
    return correction, table, heavy(draws(0, count).values)


def test_a_correction_that_solves_every_draw_is_exact():
    correction, table, truth = corrected(0, 300, 300)
    pairs = correction.pairs()
    assert len(pairs.counts) > 2 and not pairs.error(pairs.change).any()
    np.testing.assert_allclose(table + correction.changes(), truth)
    np.testing.assert_allclose(pairs.variance(pairs.upper), truth.var(axis=0))
    np.testing.assert_allclose(correction.field_moments(1), [[truth.mean(axis=0)], [truth.var(axis=0)]])


def test_few_solves_find_a_change_that_rare_draws_carry():
    scores, errors = [], []
    for seed in range(100):
        correction, table, truth = corrected(seed, 4000, 40)
        pairs, change = correction.pairs(), truth - table
        scores.append((pairs.mean(pairs.change) - change.mean(axis=0)) / pairs.error(pairs.change))
        errors.append(pairs.error(pairs.change)[0] / (change[:, 0].std() / np.sqrt(40)))
    assert (np.mean(np.abs(scores) < 1.96, axis=0) >= 0.9).all()
    assert np.median(errors) < 0.1  # of what as many random draws would leave


@pytest.mark.parametrize("outliers", [1, 3, 30])
def test_carriers_count_the_outliers(outliers):
    table = np.zeros((100_000, 1))
    table[:outliers] = 5
    assert tails_of(table).carriers == pytest.approx([outliers], rel=0.01)


@given(st.sets(st.integers(0, 200), min_size=1))
def test_picked_draws_are_the_same_draws(numbers):
    numbers, few, many = np.array(sorted(numbers)), LatentLaws.between(0, 3), LatentLaws.between(0, 9)
    picked = Draws.picked(partial(Draws.random, few, 5), numbers)
    np.testing.assert_array_equal(many.values_of(picked), many.draw(5, 0, 201)[numbers])


def test_a_correction_that_the_first_release_saved_goes_on_with_its_own_draws(tmp_path):
    sampler, context = Multilevel(samples=400, costs=[1, 1e6]), ToyContext(directory=tmp_path)
    draws = partial(Draws.random, LAWS, 0, stream=1)
    saved = Series(context, [context.model(), context.fine()], draws, (sampler, 1))
    saved.extend(40)
    saved.save()
    estimate = sampler.sample(resumed := ToyContext(directory=tmp_path))
    assert resumed.levels["fine"].evaluated == 0
    assert estimate.details["levels"][1]["mean"] == pytest.approx(
        (saved.outputs(1) - saved.outputs(0)).mean(axis=0)
    )
