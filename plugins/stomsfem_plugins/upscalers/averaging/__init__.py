"""Classical upscaling: one averaged coefficient on each block."""

from stomsfem_plugins.upscalers.averaging.method import Averaging

__all__ = ["Averaging"]
