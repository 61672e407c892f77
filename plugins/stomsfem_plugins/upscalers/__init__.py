"""The built-in upscalers."""

from stomsfem_fx.interfaces import Upscaler, hookimpl
from stomsfem_plugins.upscalers.averaging import Averaging
from stomsfem_plugins.upscalers.gmsfem import GMsFEM
from stomsfem_plugins.upscalers.msfem import MsFEM
from stomsfem_plugins.upscalers.spectral import Spectral


@hookimpl
def stomsfem_upscalers() -> list[type[Upscaler]]:
    return [GMsFEM, MsFEM, Averaging, Spectral]
