import json
import logging
import os
import signal
import tracemalloc
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stomsfem_fx.errors import RunError
from stomsfem_fx.media import Draws
from stomsfem_fx.parallel.interrupts import HeldInterrupts
from stomsfem_fx.sampling import FieldMoments, Series
from stomsfem_fx.testing.toy import LAWS, MODEL_FACTOR, PartialSums, ToyContext
from stomsfem_plugins.samplers.monte_carlo import MonteCarlo

FINE = ToyContext().function


def expected_table(count, seed=0):
    return MODEL_FACTOR * FINE(LAWS.draw(seed, 0, count))


def assert_is_monte_carlo(estimate, count, seed=0):
    table = expected_table(count, seed)
    np.testing.assert_array_equal(estimate.table, table)
    np.testing.assert_allclose(estimate.field_mean[0], table.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(estimate.field_std[0], table.std(axis=0, ddof=1), rtol=1e-12)


def interrupted_run(directory, sampler, batches):
    calls = iter(range(batches))

    def function(values):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return FINE(values)

    with pytest.raises(KeyboardInterrupt):
        sampler.sample(ToyContext(function=function, directory=directory, batch=10))


@given(st.lists(st.integers(1, 20), min_size=2, max_size=8))
def test_field_moments_keep_a_tiny_spread_about_a_large_mean(sizes):
    noise = np.random.default_rng(len(sizes)).normal(size=(sum(sizes), 3))
    moments = FieldMoments(PartialSums(3))
    for batch in np.split(1e9 + noise, np.cumsum(sizes)[:-1]):
        moments.add(batch)
    np.testing.assert_allclose(moments.variance()[0], noise.cumsum(axis=1).var(axis=0, ddof=1), rtol=1e-4)


def test_coordinates_can_be_kept_for_several_levels():
    context = ToyContext(batch=7)
    levels = [context.model(), context.fine()]
    series = Series(context, levels, partial(Draws.random, LAWS, 0), "key", keep="coordinates")
    series.extend(10)
    series.extend(45)
    np.testing.assert_array_equal(series.outputs(0), expected_table(45))
    np.testing.assert_allclose(series.coordinates(1).cumsum(axis=1), expected_table(45) / MODEL_FACTOR)


def test_an_interrupted_run_repeats_no_sample(tmp_path):
    sampler = MonteCarlo(samples=200)
    interrupted_run(tmp_path, sampler, 7)
    interrupted_run(tmp_path, sampler, 5)
    context = ToyContext(directory=tmp_path, batch=64)
    assert_is_monte_carlo(sampler.sample(context), 200)
    assert context.levels["model"].evaluated == 80


def test_a_tolerance_stops_at_the_same_sample_after_an_interrupt(tmp_path):
    sampler = MonteCarlo(tolerance=0.008)
    interrupted_run(tmp_path, sampler, 33)
    resumed = sampler.sample(ToyContext(directory=tmp_path))
    assert_is_monte_carlo(resumed, sampler.sample(ToyContext()).samples)


@pytest.mark.parametrize(
    "pattern, files, repeated", [("journal*", 1, 50), ("state*", 1, 50), ("state*", 2, 100), ("*", 4, 100)]
)
def test_damaged_checkpoints_cost_only_their_own_work(tmp_path, caplog, pattern, files, repeated):
    sampler = MonteCarlo(samples=200)
    interrupted_run(tmp_path, sampler, 5)
    interrupted_run(tmp_path, sampler, 5)
    for path in sorted(tmp_path.glob(pattern))[:files]:
        path.write_bytes(path.read_bytes()[:-9])
    context = ToyContext(directory=tmp_path)
    with caplog.at_level(logging.WARNING):
        assert_is_monte_carlo(sampler.sample(context), 200)
    assert "is damaged" in caplog.text
    assert context.levels["model"].evaluated == 100 + repeated


@pytest.mark.parametrize("seed, key", [(1, "toy"), (0, "another case")])
def test_checkpoints_of_another_run_are_not_used(tmp_path, seed, key):
    interrupted_run(tmp_path, MonteCarlo(samples=200), 5)
    context = ToyContext(directory=tmp_path, key=key)
    assert_is_monte_carlo(MonteCarlo(samples=200, seed=seed).sample(context), 200, seed)
    assert context.levels["model"].evaluated == 200


def test_a_result_that_is_not_finite_stops_the_run():
    first = np.argmax(LAWS.draw(0, 0, 1000)[:, 0] > 1.99) + 1
    context = ToyContext(function=lambda values: np.where(values[:, :1] > 1.99, np.nan, FINE(values)))
    with pytest.raises(RunError, match=f"sample {first} gave"):
        MonteCarlo().sample(context)


def test_memory_grows_by_little_more_than_the_outputs(monkeypatch):
    monkeypatch.setenv("STOMSFEM_CHECKPOINT_SECONDS", "0")  # A round then holds one batch.
    tracemalloc.start()
    table = MonteCarlo(samples=300_000).sample(ToyContext(batch=1024)).table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * table.nbytes


def test_a_held_interrupt_arrives_where_it_is_allowed():
    reached = []
    with pytest.raises(KeyboardInterrupt), HeldInterrupts() as interrupts:
        os.kill(os.getpid(), signal.SIGINT)
        reached.append("after the signal")
        with interrupts.allowed():
            reached.append("in the allowed section")
    assert reached == ["after the signal"]


ON_RANKS = """
import json, os, pathlib, signal, time
from mpi4py import MPI
from stomsfem_fx.errors import InputError
from stomsfem_fx.testing.toy import ToyContext
from stomsfem_plugins.samplers.monte_carlo import MonteCarlo

comm, fine, found = MPI.COMM_WORLD, ToyContext().function, {}
for samples in 2, 1003:
    estimate = MonteCarlo(samples=samples).sample(ToyContext(comm, batch=16))
    if comm.rank == 0:
        found[samples] = [part.tolist() for part in (estimate.table, estimate.field_mean, estimate.field_std)]

def refuse():
    raise InputError("refused")

for name, fault in ("error", refuse), ("signal", lambda: os.kill(os.getpid(), signal.SIGINT)):
    def slow(values):
        time.sleep(0.01)
        if comm.rank == 2 and context.levels["model"].evaluated == 5:
            fault()
        return fine(values)
    context = ToyContext(comm, slow, directory=pathlib.Path(name), batch=1)
    try:
        MonteCarlo(samples=5000).sample(context)
    except (InputError, KeyboardInterrupt) as error:
        found[name] = comm.gather([repr(error), context.levels["model"].evaluated])
if comm.rank == 0:
    print(json.dumps(found))
"""


def test_three_ranks_share_samples_errors_and_checkpoints(launch, tmp_path):
    done = launch("python", "-c", ON_RANKS, ranks=3, cwd=tmp_path, timeout=120)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    for samples in 2, 1003:
        table, mean, std = found[str(samples)]
        np.testing.assert_array_equal(table, expected_table(samples))
        np.testing.assert_allclose([*mean, *std], [np.mean(table, 0), np.std(table, 0, ddof=1)], rtol=1e-12)
    assert all("refused" in error and 0 < count < 1000 for error, count in found["error"])
    assert all("KeyboardInterrupt" in error and 0 < count < 1000 for error, count in found["signal"])

    context = ToyContext(directory=tmp_path / "signal")
    assert_is_monte_carlo(MonteCarlo(samples=5000).sample(context), 5000)
    assert context.levels["model"].evaluated == 5000 - sum(count for _, count in found["signal"])
