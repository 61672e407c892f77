"""The auto sampler against exact statistics and against long runs of the fine model."""

import numpy as np
import pytest
from scipy.stats import lognorm

from stomsfem_fx import Study
from stomsfem_fx.sampling import QUANTILES, Pairs, independent_error
from stomsfem_plugins.samplers.telescope import telescoped


def test_telescoped_quantiles_are_the_fine_models_within_their_errors():
    """The lower level is off by a factor, a bend and noise; the fine one is exactly lognormal."""
    exact, scores = lognorm(0.4).ppf(QUANTILES), []
    for seed in range(200):
        random = np.random.default_rng(seed)

        def levels(count, random=random):
            normal, noise = random.standard_normal((2, count))
            return 0.7 * np.exp(0.43 * normal + 0.03 * noise), np.exp(0.4 * normal)

        base, (lower, upper) = levels(20_000)[0], levels(100)
        pairs = Pairs(lower[:, None], upper[:, None], np.array([100]), np.ones(1), np.zeros(1))
        found = telescoped(base, [pairs], independent_error, base + pairs.mean(pairs.change))
        scores.append((found.quantiles - exact) / np.linalg.norm(found.errors, axis=0)[1:])
    assert (np.mean(np.abs(scores) < 1.96, axis=0) > 0.87).all()
    assert (np.std(scores, axis=0) > 0.6).all()


def test_one_lognormal_factor_gives_its_exact_statistics(flow):
    """kappa is constant in space, so the outflow is kappa itself."""
    medium = {"modes": {"all": {"shape": 1, "lognormal": [0, 0.5]}}}
    case = flow(medium=medium, upscaler={"name": "averaging", "factor": 1.2}, coarse={"blocks": [4, 4]})
    found = (
        Study(case, ['sampler={name="auto", tolerance=2e-3}']).run().summary["loads"]["default"]["outflow"]
    )
    law = lognorm(0.5)
    assert found["standard_error"] <= 2e-3 * found["mean"]
    assert found["mean"] == pytest.approx(law.mean(), abs=3 * found["standard_error"])
    assert found["std"] == pytest.approx(law.std(), rel=0.02)
    assert list(found["quantiles"].values()) == pytest.approx(law.ppf(QUANTILES), rel=0.015)


@pytest.mark.parametrize(
    "medium",
    [{}, {"transform": "facies", "values": [0.2, 5], "proportions": [0.4, 0.6]}],
    ids=["exp", "facies"],
)
def test_levels_of_averaged_blocks_give_the_fine_models_statistics(flow, medium):
    case = flow()
    case["medium"] |= medium
    fine = Study(case, ["fine.solver=lanes", 'sampler={name="quasi-monte-carlo", samples=8192, seed=9}'])
    truth = fine.run(fine=True).estimate
    result = Study(case, ['sampler={name="auto", tolerance=3e-3}']).run()
    found, summary = result.estimate, result.summary
    assert summary["plan"]["upscaler"]["name"] == "averaging" and summary["unbiased"]
    assert summary["sampler"]["fine_solves"] < summary["samples"] / 8 and not summary["warnings"]
    assert (found.standard_error <= 3e-3 * found.mean).all()
    assert (abs(found.mean - truth.mean) < 3 * np.hypot(found.standard_error, truth.standard_error)).all()
    np.testing.assert_allclose(found.std, truth.std, rtol=0.03)
    for level in QUANTILES:
        np.testing.assert_allclose(found.quantiles[level], truth.quantiles[level], rtol=0.04)
    assert np.linalg.norm(found.field_mean - truth.field_mean) < 6e-3 * np.linalg.norm(truth.field_mean)
    assert np.linalg.norm(found.field_std - truth.field_std) < 0.05 * np.linalg.norm(truth.field_std)


def test_without_outputs_the_fields_set_the_sample_counts(flow):
    loose, tight = (
        Study(flow(outputs={}), [f'sampler={{name="auto", tolerance={tolerance}}}']).run().estimate
        for tolerance in (1e-2, 1e-3)
    )
    assert tight.samples > loose.samples
    # By symmetry, the mean at a point and at its mirror image add up to 1.
    mean = tight.field_mean.reshape(65, 65)
    assert np.sqrt(np.mean((mean + mean[:, ::-1] - 1) ** 2)) < 3e-3


def test_classical_multilevel_monte_carlo_is_a_hierarchy_of_blocks(flow):
    levels = [{"coarse": {"blocks": [count] * 2}} for count in (16, 32)]
    sampler = {"name": "multilevel", "sobol": False, "tolerance": 5e-3, "levels": levels}
    case = flow(coarse={"blocks": [8, 8]}, upscaler={"name": "averaging"}, sampler=sampler)
    first, again = (Study(case).run().summary for _ in range(2))
    counts = [level["samples"] for level in first["sampler"]["levels"]]
    assert len(counts) == 4 and counts == sorted(counts, reverse=True) and counts[0] > 50 * counts[-1]
    assert again["loads"] == first["loads"]
    centre = first["loads"]["default"]["centre"]
    assert centre["mean"] == pytest.approx(0.5, abs=3 * centre["standard_error"])


def test_the_published_rough_case(root):
    """An independent code gives a mean of 1.0287 +- 0.0005 and a spread of 0.24."""
    overrides = ['sampler={name="auto", tolerance=1e-3}', "results.report=false"]
    outflow = Study(root / "examples/rough.toml", overrides).run().summary["loads"]["default"]["outflow"]
    assert outflow["mean"] == pytest.approx(1.0287, abs=3 * np.hypot(5e-4, outflow["standard_error"]))
    assert outflow["std"] == pytest.approx(0.24, abs=0.005)
