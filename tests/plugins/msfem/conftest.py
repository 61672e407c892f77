import pytest

from stomsfem_fx import Study


@pytest.fixture(scope="session")
def study():
    """A study by direct MsFEM. ``upscaler`` holds the options; other tables replace the defaults."""

    def make(upscaler, load=None, base=1, scale=1, **tables):
        case = {
            "mesh": {"cells": [24, 24]},
            "coarse": {"blocks": [4, 4]},
            "medium": {"kind": "affine", "base": base, "scale": scale},
            "upscaler": {"name": "msfem"} | upscaler,
            "surrogate": {"name": "direct"},
            "loads": {"default": load or {"source": 1, "dirichlet": [{"on": "boundary", "value": 0}]}},
        }
        return Study(case | tables)

    return make
