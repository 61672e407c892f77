import numpy as np
import pytest

from stomsfem_fx import Study


@pytest.fixture
def aquifer():
    """A river, a pump and recharge. Whatever kappa is, the river takes recharge - 0.2 pumping."""
    return {
        "mesh": {"cells": [12, 12]},
        "coarse": {"blocks": [3, 3]},
        "medium": {
            "kind": "affine",
            "transform": "exp",
            "base": "0.5*sin(17*x)*cos(13*y)",
            "modes": {"east": {"shape": "x > 0.5", "uniform": [-1, 1]}},
        },
        "variables": {"recharge": {"lognormal": [0, 0.3]}, "pumping": {"normal": [1, 0.5]}},
        "loads": {
            "wet": {
                "source": [{"shape": 1, "times": "recharge"}],
                "robin": [{"on": "left", "coefficient": 2, "value": 300}],
                "wells": [{"name": "A", "at": [0.55, 0.6], "radius": 1e-3, "rate": -0.2, "times": "pumping"}],
            }
        },
        "outputs": {"river": {"flux": "left"}, "head": {"well": "A"}, "highest": {"max": 1}},
        "upscaler": {"name": "gmsfem"},
        "surrogate": {"name": "direct"},
        "sampler": {"samples": 8},
        "check": {"samples": 0},
        "results": {"report": False},
    }


@pytest.fixture(scope="session")
def errors():
    """Against the fine model: the outputs' largest relative error, and those of the mean
    and the standard deviation of u, over their variation in space."""

    def measure(
        case,
    ):
        study = Study(case)
        found, fine = study.run().estimate, study.run(fine=True).estimate
        of_outputs = np.linalg.norm(found.table - fine.table, axis=0) / np.linalg.norm(fine.table, axis=0)
        of_mean = np.linalg.norm(found.field_mean - fine.field_mean, axis=1)
        of_mean /= np.linalg.norm(fine.field_mean - fine.field_mean.mean(axis=1, keepdims=True), axis=1)
        of_std = np.linalg.norm(found.field_std - fine.field_std) / np.linalg.norm(fine.field_std)
        return of_outputs.max(initial=0), of_mean.max(), of_std

    return measure
