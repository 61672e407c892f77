"""The small, mild problems on which the suites try a method."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stomsfem_fx.case import case_from_dict
from stomsfem_fx.interfaces import Upscaler
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.upscale import Upscaled, upscale
from stomsfem_fx.parallel import Comm
from stomsfem_fx.problem import Problem

type Tables = Mapping[str, Any]

AFFINE = {
    "kind": "affine",
    "base": "2 + 0.4*sin(25*x)*cos(19*y)",
    "modes": {
        "west": {"shape": "x < 0.25 and y < 0.5", "uniform": [0, 1]},
        "disc": {"shape": "(x - 0.35)**2 + (y - 0.4)**2 < 0.04", "loguniform": [0.2, 1]},
    },
}
LOGNORMAL = {
    "kind": "affine",
    "transform": "exp",
    "modes": {
        "wave": {"shape": "sin(7*x)*(y < 0.5)", "normal": [0.1, 0.3]},
        "ramp": {"shape": "y*(x < 0.5)", "uniform": [-0.5, 0.5]},
    },
}
GAUSSIAN = {
    "kind": "gaussian",
    "base": "0.5*x",
    "covariance": "squared-exponential",
    "lengths": [0.6, 0.4],
    "variance": 0.25,
    "transform": "exp",
}
SQUARE: Tables = {
    "mesh": {"cells": [24, 24]},
    "coarse": {"blocks": [6, 6]},
    "medium": AFFINE,
    "loads": {
        "source": {"source": "1 + x", "dirichlet": [{"on": "boundary", "value": 0}]},
        "tilted": {"source": 2, "dirichlet": [{"on": "boundary", "value": "x + 2*y"}]},
        "inflow": {"dirichlet": [{"on": "left", "value": 1}], "neumann": [{"on": "right", "value": 1}]},
    },
    "outputs": {"total": {"integral": 1}, "outflow": {"flux": "left"}},
}
ONE_LOAD = {"loads": {"tilted": SQUARE["loads"]["tilted"]}}
_SIDES = [{"on": "left", "value": 1}, {"on": "right", "value": 0}]
_FILMS = [
    {"on": "left", "coefficient": "2 + y", "value": "1 + y"},
    {"on": "top", "coefficient": 4, "value": 0},
]
_WELLS = [
    {"name": "pumped", "at": [0.42, 0.58], "radius": 1e-3, "rate": -0.5},
    {"name": "held", "at": [0.75, 0.25], "radius": 1e-3, "value": 1},
]
WITH_TERM: Mapping[str, Tables] = {
    "reaction": {"equation": {"reaction": "8*(y < 0.6)"}, "loads": {"fin": {"dirichlet": _SIDES[:1]}}},
    "robin": {"loads": {"cooled": {"source": 1, "robin": _FILMS}}},
    "wells": {
        "loads": {"pumped": {"dirichlet": _SIDES, "wells": _WELLS}},
        "outputs": {name: {"well": name} for name in ("pumped", "held")},
    },
    "periodic": {"equation": {"periodic": ["x", "y"]}, "loads": {"sloped": {"gradient": [1, 0.5]}}},
    "inner flux": {
        "loads": {"across": {"dirichlet": _SIDES}},
        "outputs": {"inner": {"flux": "near(x, 0.5)", "out_of": "x < 0.5"}},
    },
}
"""For each word of `Upscaler.treats`, the tables of a problem with that term."""


def problem_of(comm: Comm, tables: Tables) -> Problem:
    """`SQUARE`, with these tables in place of its own."""
    return Problem(comm, case_from_dict({**SQUARE, **tables}))


def built_in(kind: str, name: str, **options: object) -> Any:
    return registry().create(kind, options, name, Path())


def spaces_of(problem: Problem, upscaler: Upscaler) -> tuple[LocalMedia, list[Upscaled]]:
    """In the medium's own variables. Nothing is stored."""
    media = LocalMedia(problem, built_in("parametrizer", "given"), upscaler)
    return media, upscale(problem, media, upscaler, Records(problem.comm))
