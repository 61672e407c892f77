"""The built-in samplers."""

from stomsfem_fx.interfaces import Sampler, hookimpl
from stomsfem_plugins.samplers.auto import Auto
from stomsfem_plugins.samplers.collocation import Collocation
from stomsfem_plugins.samplers.monte_carlo import MonteCarlo
from stomsfem_plugins.samplers.multilevel import Multilevel
from stomsfem_plugins.samplers.points import Points
from stomsfem_plugins.samplers.quasi_monte_carlo import QuasiMonteCarlo


@hookimpl
def stomsfem_samplers() -> list[type[Sampler]]:
    return [MonteCarlo, QuasiMonteCarlo, Multilevel, Auto, Collocation, Points]
