import copy

import pytest

FLOW = {
    "mesh": {"cells": [64, 64]},
    "medium": {"kind": "gaussian", "covariance": "exponential", "lengths": 0.3, "transform": "exp"},
    "results": {"report": False},
    "loads": {"default": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}},
    "outputs": {"outflow": {"flux": "right"}, "centre": {"point": [0.5, 0.5]}},
}


@pytest.fixture
def flow():
    """A flow cell in a rough medium, with these tables in place of its own."""
    return lambda **tables: copy.deepcopy(FLOW) | tables
