"""The command, with a sampler whose run is planned for more samples than it takes."""

import sys
from collections.abc import Callable

import stomsfem_fx
from stomsfem_fx.cli import main
from stomsfem_plugins.samplers.monte_carlo import MonteCarlo


class Shortened(MonteCarlo):
    """The first samples of a long Monte Carlo run."""

    name = "shortened"

    planned: int = 0

    def expected_samples(self, variation: Callable[[], float]) -> int:
        return self.planned


if __name__ == "__main__":
    stomsfem_fx.register(Shortened)
    sys.exit(main())
