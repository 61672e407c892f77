import logging

import numpy as np

from stomsfem_fx import Study
from stomsfem_plugins.upscalers.msfem import poles

# A window on the two blocks of the high-contrast case that make its coarse system singular for some draws.
WINDOW = [
    "mesh={cells=[60, 80], size=[0.15, 0.2], origin=[0.05, 0.25]}",
    "coarse.blocks=[3, 4]",
    "outputs={}",
]


def test_no_draw_meets_a_pole(root, caplog):
    with caplog.at_level(logging.INFO, "stomsfem"):
        model = Study(root / "examples/high_contrast.toml", WINDOW).build()
    assert "less oversampling" in caplog.text
    peaks = abs(model.solutions(model.draw(1000))).max(axis=(1, 2))
    # The background conductivity varies by a factor below 2, and u with it.
    assert peaks.max() < 2 * np.median(peaks)


def test_a_pole_that_the_screening_misses_is_still_interpolated(root, monkeypatch):
    monkeypatch.setattr(poles, "_LEAST_CONTRAST", np.inf)
    case = root / "examples/high_contrast.toml"
    study, direct = Study(case, WINDOW), Study(case, [*WINDOW, 'surrogate={name="direct"}']).build()
    model = study.build()
    assert any("corner_modes" in fit.arrays() for fit in study._last.fits.by_family.values())
    values = model.draw(64)
    found, exact = (own.solutions(values)[:, 0] for own in (model, direct))
    assert (np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)).max() < 1e-5
    assert model.fallbacks == 0
