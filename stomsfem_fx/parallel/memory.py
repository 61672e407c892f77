"""The memory that one rank may use, so that work which cannot fit is refused before it starts."""

import os
import re
import resource
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from stomsfem_fx.errors import InputError

_RANKS_ON_THE_NODE = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"
_BYTES_PER_CELL = {2: 150.0, 3: 200.0}
"""By dimension. `python -m benchmarks forecasts` compares the forecast with the true peak."""
_CONTROL_GROUPS = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}
"""For each version of Linux's control groups: the controller's name, its folder and its file."""


def machine_bytes() -> int:
    """The machine's memory, or the limit of the container or batch job if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _CONTROL_GROUPS:
                folder, name = _CONTROL_GROUPS[controller]
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup/{folder}/{level}/{name}").read_text()))
    return min(limits)


def ranks_on_node() -> int:
    """As the launcher tells it, so that asking needs no other rank."""
    for name in _RANKS_ON_THE_NODE:
        with suppress(KeyError, ValueError):
            return max(1, int(os.environ[name].split(",")[0].split("(")[0]))
    return 1


class Usage(NamedTuple):
    """This process's bytes; 0 where the system does not tell."""

    mapped: int
    held: int
    peak: int


def usage() -> Usage:
    sizes = {}
    with suppress(OSError):
        sizes = dict(re.findall(r"(\w+):\s+(\d+) kB", Path("/proc/self/status").read_text()))
    return Usage(*(1024 * int(sizes.get(name, 0)) for name in ("VmSize", "VmRSS", "VmHWM")))


def free_bytes() -> float:
    """What this rank may still take: its share of the node, and of ``ulimit -v``."""
    mapped, held, _ = usage()
    free, limit = machine_bytes() / ranks_on_node() - held, resource.getrlimit(resource.RLIMIT_AS)[0]
    return max(free if limit == resource.RLIM_INFINITY else min(free, limit - mapped), 0)


def problem_bytes(cells: int, dim: int) -> float:
    """The mesh, the medium and the loads, at the peak of their making."""
    return _BYTES_PER_CELL[dim] * cells


def require_room_for_mesh(cells: int, dim: int, key: str) -> None:
    require_memory(problem_bytes(cells, dim), f"a mesh of {cells:,} cells", key)


def require_memory(needed: float, what: str, key: str, cure: str = "") -> None:
    if needed <= (free := free_bytes()):
        return
    ranks = ranks_on_node()
    has = f"each of the {ranks} ranks here has" if ranks > 1 else "there are"
    cause = f"{what} would take about {needed / 1e9:,.1f} GB of memory, and {has} {free / 1e9:,.1f} GB left"
    raise InputError(f"{cause}. {cure}" if cure else cause, key)
