"""Work goes to the ranks that are free, and a failure reaches them all."""

SCRIPT = """
import time
from mpi4py import MPI
from stomsfem_fx import InputError
from stomsfem_fx.interfaces import shared_map

comm = MPI.COMM_WORLD
calls = []

def slow_on_one_rank(task):
    calls.append(task)
    time.sleep(0.3 * (comm.rank == 1))
    return task**2

def failing(task):
    if task == 4:
        raise InputError("task 4")

for count in (0, 1, 60):
    calls.clear()
    assert shared_map(comm, slow_on_one_rank, [1.0] * count) == [task**2 for task in range(count)]
    assert sorted(comm.allreduce(calls)) == list(range(count))
assert comm.bcast(len(calls), root=1) < 20
try:
    shared_map(comm, failing, [1.0] * 9)
except InputError as error:
    told = comm.allreduce(int("task 4" in str(error)))
assert told == comm.size
"""


def test_a_slow_rank_gives_up_tasks_and_each_is_done_once(launch):
    done = launch("python", "-c", SCRIPT, ranks=3, timeout=60)
    assert done.returncode == 0, done.stderr
