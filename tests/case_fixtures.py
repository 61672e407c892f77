import copy

import numpy as np
import pytest

import stomsfem_fx
from stomsfem_fx.fem import ExtensionProblem
from stomsfem_fx.interfaces import Block, CoarseSpace, Upscaler


class SkeletonSpace(CoarseSpace):
    def __init__(self, context):
        self.context = context
        shared = np.flatnonzero(context.blocks.incidence.sum(axis=0) > 1)
        self.skeleton = np.union1d(shared, context.dirichlet_nodes)
        self.size = len(self.skeleton)
        self.fixed = np.searchsorted(self.skeleton, context.dirichlet_nodes)

    def lift(self, values):
        return values

    def block(self, index):
        fem, loads, blocks = self.context.fem, self.context.loads, self.context.blocks
        cells, nodes = blocks.cells(index), blocks.nodes(index)
        rim = np.intersect1d(nodes, self.skeleton)
        sources = np.array([load.rhs.on_cells(fem, cells) for load in loads]).T
        problem = ExtensionProblem(fem, cells, rim, np.eye(len(rim)), sources=sources)
        unknowns = np.searchsorted(self.skeleton, rim)
        return Block(problem, unknowns, unknowns, nodes, np.eye(len(loads)))


class Condensation(Upscaler):
    """Keeps every skeleton node, so that the coarse model must equal the fine one."""

    name = "condensation"

    def upscale(self, context):
        return SkeletonSpace(context)


THREE_LOADS = {
    "mesh": {"cells": [12, 12]},
    "coarse": {"blocks": [3, 3]},
    "medium": {
        "kind": "affine",
        "base": 1,
        "modes": {
            "west": {"shape": "x < 0.5", "uniform": [0, 1]},
            "south": {"shape": "y < 0.3", "loguniform": [0.1, 10]},
        },
    },
    "upscaler": {"name": "condensation"},
    "surrogate": {"name": "direct"},
    "sampler": {"samples": 21},
    "loads": {
        "mixed": {"source": "1 + x", "dirichlet": [{"on": "boundary", "value": "x*y"}]},
        "inflow": {
            "source": 1,
            "dirichlet": [{"on": "left", "value": 1}],
            "neumann": [{"on": "top", "value": 2}],
        },
        "slope": {"dirichlet": [{"on": "boundary", "value": "x"}]},
    },
    "outputs": {"probe": {"point": [0.4, 0.45]}, "moment": {"integral": "x"}, "west": {"flux": "left"}},
}

SMALL_CASE = """
[mesh]
cells = [24, 24]

[coarse]
blocks = [4, 4]

[medium]
kind = "affine"
base = "1 + 0.5*sin(9*x)"
modes.band = { shape = "abs(y - 0.4) < 0.1", uniform = [5, 10] }
modes.west = { shape = "x < 0.3", uniform = [0, 1] }

[upscaler]
name = "msfem"
oversampling = 2

[sampler]
samples = 40

[results]
report = false

[loads.default]
source = 1
dirichlet = [{ on = "boundary", value = 0 }]

[outputs]
centre = { point = [0.5, 0.5] }
total = { integral = 1 }
"""


@pytest.fixture
def exact_case():
    """Three loads on two sets of Dirichlet places, with an upscaler that makes no error."""
    stomsfem_fx.register(Condensation)
    return copy.deepcopy(THREE_LOADS)


@pytest.fixture
def case_file(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(SMALL_CASE)
    return path
