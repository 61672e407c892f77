"""Every installed method keeps its contract."""

import pytest

from stomsfem_fx import testing
from stomsfem_fx.interfaces.registry import registry

VARIANTS = [
    ("upscaler", "msfem", {"oversampling": 2, "boundary": "oscillatory"}),
    ("surrogate", "interpolation", {"grid": "piecewise-linear", "tolerance": 1e-3}),
    ("sampler", "multilevel", {"tolerance": 0.01, "levels": [{"surrogate": {"name": "direct"}}]}),
    ("sampler", "collocation", {"level": 3}),
]
DEFAULTS = [(offer.kind, offer.method.name, {}) for offer in registry().offers]


@pytest.mark.parametrize("kind, name, options", DEFAULTS + VARIANTS)
def test_contract(kind, name, options, tmp_path):
    limits = {}
    if name == "points":
        (tmp_path / "points.txt").write_text("1.5 0.5 1\n1.2 0.1 2\n1.9 0.7 0.5\n")
        options, limits = {"file": "points.txt"}, {"accuracy": None}
    getattr(testing, f"check_{kind}")(registry().create(kind, options, name, tmp_path), **limits)
