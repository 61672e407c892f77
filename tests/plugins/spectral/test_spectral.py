"""The textbook GMsFEM, against the fine model."""

import json

import numpy as np
import pytest

from benchmarks.local_forms import channel_errors
from stomsfem_fx import Study
from stomsfem_fx.fem import FineModel
from stomsfem_plugins.upscalers import spectral


def test_the_error_stops_growing_with_the_contrast_once_each_channel_has_its_eigenfunction():
    (few, few_high), (enough, enough_high) = (
        [channel_errors(contrast, 36, 3, eigenfunctions=count)[0] for contrast in (1e4, 1e6)]
        for count in (2, 4)
    )
    assert few_high == pytest.approx(10 * few, rel=0.1)
    assert enough_high == pytest.approx(enough, rel=0.05)
    assert enough_high < min(0.2, few_high / 50)


def case(surrogate="direct", datum=0.0, **upscaler):
    """The inlet ends inside a side of a block."""
    places = [{"on": "x < 1e-9 and y < 0.55", "value": f"{datum} + 1 + y*y"}, {"on": "right", "value": datum}]
    channel = {"shape": "abs(y - 0.4 - 0.1*x) < 0.05 and 0.1 < x < 0.8", "uniform": [1e3, 2e3]}
    modes = {"channel": channel, "west": {"shape": "x < 0.5", "uniform": [0, 2]}}
    return {
        "mesh": {"cells": [12, 12]},
        "coarse": {"blocks": [2, 2]},
        "medium": {"kind": "affine", "base": "1 + x*y", "modes": modes},
        "upscaler": {"name": "spectral"} | upscaler,
        "surrogate": {"name": surrogate},
        "loads": {"default": {"source": 2, "dirichlet": places}},
        "outputs": {"inlet": {"flux": places[0]["on"]}, "outlet": {"flux": "right"}},
    }


VALUES = np.array([[1100.0, 0.3], [1900.0, 1.7]])


def test_with_every_eigenfunction_the_dependent_ones_go_and_the_rest_are_exact():
    study = Study(case(eigenfunctions=99, harmonic=True))
    fine = FineModel(study.fem, study.loads)
    exact = [fine.solve(study.medium.base + own @ study.medium.modes).u for own in VALUES]
    fine.close()
    np.testing.assert_allclose(study.build().solutions(VALUES), exact, atol=1e-6)


@pytest.mark.parametrize("harmonic", [False, True])
def test_data_fluxes_and_the_datum_are_exact_and_surrogates_agree(harmonic):
    study = Study(case(harmonic=harmonic))
    model, load = study.build(), study.loads[0]
    u = model.solutions(VALUES)
    np.testing.assert_allclose(u[0, 0, load.dirichlet_nodes], load.dirichlet_values, atol=1e-12)
    np.testing.assert_allclose(model(VALUES).sum(axis=1), 2, rtol=1e-8)
    raised = Study(case(datum=300.0, harmonic=harmonic)).build()
    np.testing.assert_allclose(raised.solutions(VALUES) - 300, u, atol=1e-6)
    for name in "interpolation", "reduced-basis":
        fitted = Study(case(name, harmonic=harmonic)).build()
        assert np.linalg.norm(fitted.solutions(VALUES) - u) < 1e-4 * np.linalg.norm(u)
        assert fitted.fallbacks == 0


def test_two_ranks_store_a_model_that_one_reuses(tmp_path, launch, monkeypatch):
    data = case("reduced-basis", harmonic=True)
    script = f"import stomsfem_fx as s; print(s.Study({data!r}).build('out')({VALUES.tolist()}).tolist())"
    done = launch("python", "-c", script, ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    shared = json.loads(done.stdout[: done.stdout.index("]]") + 2])
    np.testing.assert_allclose(Study(data).build()(VALUES), shared, rtol=1e-8)
    monkeypatch.delattr(spectral, "eigh")
    np.testing.assert_allclose(Study(data).build(tmp_path / "out")(VALUES), shared, rtol=1e-12)
