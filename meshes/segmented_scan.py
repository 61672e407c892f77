"""Writes segmented_scan.png, a made-up scan of a sandstone with pores (0), clay (128) and quartz (255)."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

rng = np.random.default_rng(0)
grains, patches = (gaussian_filter(rng.standard_normal((256, 256)), width, mode="wrap") for width in (4, 7))
is_quartz = grains > np.quantile(grains, 0.35)
is_clay = patches > np.quantile(patches[~is_quartz], 0.6)
labels = np.select([is_quartz, is_clay], [255, 128], 0).astype(np.uint8)
Image.fromarray(labels).save(Path(__file__).with_suffix(".png"), optimize=True)
