"""From a case's tables ``equation``, ``variables``, ``loads`` and ``outputs`` to loads on the fine mesh."""

from stomsfem_fx.fem.loading.build import build_loads

__all__ = ["build_loads"]
