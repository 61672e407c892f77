import copy

import pytest

FLOW = {
    "mesh": {"cells": [32, 32]},
    "results": {"report": False},
    "loads": {"default": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}},
    "outputs": {"q": {"flux": "right"}},
}
FRACTURE = {"shape": "abs(y - 0.6*x - 0.21) < 0.03 and 0.06 < x < 0.94", "lognormal": [-6, 3]}


@pytest.fixture
def flow():
    """A flow cell with these tables added."""
    return lambda **tables: copy.deepcopy(FLOW) | tables


@pytest.fixture
def fracture(flow):
    """It is nearly always closed, and msfem is far off when it is open. By quadrature with scikit-fem, the
    outflow has the mean 1.0056618 and the standard deviation 0.03918."""
    medium = {"base": 1, "modes": {"fracture": FRACTURE}}
    return lambda **sampler: flow(
        medium=medium, coarse={"blocks": [4, 4]}, upscaler={"name": "msfem"}, sampler=sampler
    )
