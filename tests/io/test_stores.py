import errno
import logging
import signal

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.io.stores.array_file import DamagedFileError, NewerFormatError, read_arrays, write_arrays
from stomsfem_fx.io.stores.checkpoints import Journal
from stomsfem_fx.io.stores.files import atomic_path
from stomsfem_fx.io.stores.lock import directory_lock

SELF = MPI.COMM_SELF


def test_arrays_come_back_with_their_types_and_shapes(tmp_path):
    random = np.random.default_rng(0)
    arrays = {f"block/{index}": random.random((index % 4, 3)) for index in range(5000)}
    arrays |= {
        "large": random.random((1000, 700)).T,
        "scalar": np.array(3, np.int32),
        "flags": np.array([True, False]),
        "empty": np.zeros((0, 2), np.float32),
        "<b>é": np.array([np.nan, np.inf]),
    }
    write_arrays(tmp_path / "a.h5", arrays, {"key": "k", "counts": [1, 2]})
    found, attributes = read_arrays(tmp_path / "a.h5")
    assert attributes == {"key": "k", "counts": [1, 2]}
    assert list(found) == list(arrays)
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def test_any_changed_byte_or_length_is_damage(tmp_path):
    path = tmp_path / "a.h5"
    write_arrays(path, {"a": np.arange(20.0), "b": np.arange(3)})
    whole = path.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :] for at in range(0, len(whole), 5)]
    for content in [*flipped, b"", b"text", whole[:-1], whole[:600], whole + b"\0"]:
        path.write_bytes(content)
        with pytest.raises(DamagedFileError, match=r"a\.h5 is damaged"):
            read_arrays(path)


def test_a_newer_format_is_not_called_damage(tmp_path):
    write_arrays(tmp_path / "a.h5", {})
    with h5py.File(tmp_path / "a.h5", "r+") as store:
        store.attrs["format"] = 99
    with pytest.raises(NewerFormatError, match="format 99"):
        read_arrays(tmp_path / "a.h5")


def test_a_failed_write_keeps_the_earlier_file(tmp_path):
    path = tmp_path / "summary.json"
    path.write_text("earlier")
    with pytest.raises(RunError, match="the disk is full"), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise OSError(errno.ENOSPC, "")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_hdf5_that_runs_out_of_room_gives_one_error(tmp_path, launch):
    write_arrays(tmp_path / "a.h5", {"a": np.ones(3)})
    script = """
import pathlib, resource, numpy
from stomsfem_fx.errors import RunError
from stomsfem_fx.io.stores.array_file import write_arrays
for room in 0, 600, 3000, 100_000:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, -1))
    try:
        write_arrays(pathlib.Path("a.h5"), {"a": numpy.zeros(50_000)})
    except RunError as error:
        print(error)
"""
    done = launch("python", "-c", script, cwd=tmp_path)
    assert (done.returncode, done.stderr, done.stdout.count("cannot write a.h5")) == (0, "", 4)
    assert [file.name for file in tmp_path.iterdir()] == ["a.h5"]
    assert read_arrays(tmp_path / "a.h5")[0]["a"].tolist() == [1, 1, 1]


def test_a_kill_frees_the_lock_and_its_leftovers_go(tmp_path, launch):
    script = """
import os, pathlib
from mpi4py import MPI
from stomsfem_fx.io.stores.files import atomic_path
from stomsfem_fx.io.stores.lock import directory_lock
with directory_lock(MPI.COMM_WORLD, pathlib.Path()), atomic_path(pathlib.Path("model.h5")) as temporary:
    temporary.write_text("half")
    os.kill(os.getpid(), 9)
"""
    assert launch("python", "-c", script, cwd=tmp_path).returncode == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 2
    with directory_lock(SELF, tmp_path):
        assert [file.name for file in tmp_path.iterdir()] == [".lock"]


def test_a_second_run_is_refused_on_every_rank(tmp_path, launch):
    script = """
import pathlib
from mpi4py import MPI
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.stores.lock import directory_lock
try:
    with directory_lock(MPI.COMM_WORLD, pathlib.Path()):
        pass
except InputError as error:
    print(error)
"""
    with directory_lock(SELF, tmp_path):
        assert launch("python", "-c", script, ranks=2, cwd=tmp_path).stdout.count("another run") == 2


def test_a_file_is_no_place_for_results(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="a file is in the way"), directory_lock(SELF, tmp_path / "out"):
        pass


def test_a_journal_skips_damage_and_other_keys(tmp_path, caplog):
    for key, name in ("a", "first"), ("a", "second/part"), ("b", "third"):
        journal = Journal(SELF, tmp_path, key)
        journal.add(name, {"x/y": np.arange(3)})
        journal.add(f"{name} empty", {})
        journal.flush()
    assert Journal(SELF, tmp_path, "a").load().keys() == {
        "first",
        "first empty",
        "second/part",
        "second/part empty",
    }
    min(tmp_path.iterdir(), key=lambda path: path.name.split("-")[2]).write_bytes(b"")
    with caplog.at_level(logging.WARNING):
        entries = Journal(SELF, tmp_path, "a").load()
    assert "first" not in entries and "damaged" in caplog.text
    assert entries["second/part"]["x/y"].tolist() == [0, 1, 2]


def test_a_journal_written_by_two_ranks_is_read_by_one(tmp_path, launch, monkeypatch):
    script = """
import pathlib, numpy
from mpi4py import MPI
from stomsfem_fx.io.stores.checkpoints import Journal
comm = MPI.COMM_WORLD
journal = Journal(comm, pathlib.Path(), "key")
journal.add(str(comm.rank), {"rank": numpy.array(comm.rank)})
comm.barrier()
assert len(journal.load()) == 2
"""
    monkeypatch.setenv("STOMSFEM_CHECKPOINT_SECONDS", "0")
    assert launch("python", "-c", script, ranks=2, cwd=tmp_path).returncode == 0
    assert Journal(SELF, tmp_path, "key").load() == {"0": {"rank": 0}, "1": {"rank": 1}}


def test_a_bad_interval_is_refused(monkeypatch):
    monkeypatch.setenv("STOMSFEM_CHECKPOINT_SECONDS", "soon")
    with pytest.raises(InputError, match="STOMSFEM_CHECKPOINT_SECONDS"):
        Journal(SELF, None, "")
