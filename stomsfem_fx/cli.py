"""The ``stomsfem`` command."""

import argparse
import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from typing import TextIO

from mpi4py import MPI

from stomsfem_fx import __version__
from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.interfaces.listing import describe_plugins
from stomsfem_fx.interfaces.registry import register
from stomsfem_fx.io.examples import copy_example, list_examples
from stomsfem_fx.io.results.tables import check_table
from stomsfem_fx.parallel import Comm, on_root, together
from stomsfem_fx.parallel.reporting import log
from stomsfem_fx.study import Study

_EPILOG = """\
first steps:
  stomsfem example high_contrast demo
  stomsfem run demo/high_contrast.toml --out demo/out
  mpirun -n 4 stomsfem run demo/high_contrast.toml --set sampler.samples=1000000

Exit status: 0 done, 2 bad input, 1 anything else."""
_SECONDS_TO_AGREE = 10
"""Ranks that fail together arrive within moments. The rest is slack for a busy machine."""


def parser() -> argparse.ArgumentParser:
    """The commands and their flags."""
    top = argparse.ArgumentParser(
        prog="stomsfem",
        description="Statistics of -div(kappa grad u) = f in a fine-scaled, uncertain medium.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"stomsfem-fx {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")

    run = command("run", "build or reuse the model, sample it, check it and write the results")
    check = command("check", "measure the model's errors and speed against fine solves")
    info = command("info", "validate a case, describe it and forecast its time and memory")
    for own in (run, check, info):
        own.add_argument("case", metavar="CASE", help="the case file (TOML)")
        own.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key of the case, as in sampler.samples=1000; a table replaces the whole table",
        )
        own.add_argument("--quiet", action="store_true", help="show warnings, but no progress or notes")
    for own in (run, check):
        own.add_argument("--out", metavar="DIR", help="folder of the model and results (default: out/CASE)")
        own.add_argument("--rebuild", action="store_true", help="ignore the model stored in DIR")
    run.add_argument("--fine", action="store_true", help="solve the same draws with the fine model")
    plugins = command("plugins", "list each method with its kind, origin and options")
    for own in (run, check, info, plugins):
        own.add_argument(
            "--plugin",
            action="append",
            default=[],
            metavar="FILE.py",
            help="load the methods in a Python file that is not installed; may be repeated",
        )
    example = command("example", "copy a bundled example, or list them")
    example.add_argument("name", nargs="?", metavar="NAME", help="leave it out to list the examples")
    example.add_argument(
        "folder", nargs="?", default=".", metavar="DIR", help="where to put it (default: here)"
    )
    return top


def _execute(comm: Comm, arguments: argparse.Namespace) -> str:
    for file in getattr(arguments, "plugin", ()):
        with together(comm):
            register(file)
    if arguments.command == "plugins":
        return describe_plugins()
    if arguments.command == "example":
        name, folder = arguments.name, Path(arguments.folder)
        return on_root(comm, lambda: copy_example(name, folder) if name else list_examples())
    study = Study(arguments.case, arguments.set, comm)
    if arguments.command == "info":
        return study.info()
    out = Path(arguments.out or Path("out", Path(arguments.case).stem))
    if arguments.command == "check":
        return check_table(study.check(out=out, rebuild=arguments.rebuild))
    return f"{study.run(out, arguments.fine, arguments.rebuild)}\nResults are in {out}."


class _Labelled(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # sys.stderr is looked up each time, since a progress bar replaces it while it is shown.
        _write(sys.stderr, "warning: " * (record.levelno >= logging.WARNING) + record.getMessage())


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line on all ranks, and give its exit status."""
    comm, printed = MPI.COMM_WORLD, StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(StringIO() if comm.rank else sys.stderr):
            arguments = parser().parse_args(words)
    except SystemExit:
        if comm.rank == 0 and printed.getvalue() and _show(printed.getvalue().removesuffix("\n")):
            return 1
        raise
    handler, level = _Labelled(), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if getattr(arguments, "quiet", False) else logging.INFO)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    failures = comm.Dup()
    try:
        text = _execute(comm, arguments)
    except InputError as error:
        return _fail(failures, 2, f"error: {error}")
    except RunError as error:
        return _fail(failures, 1, f"error: {error}")
    except MemoryError:
        hint = "; `stomsfem info` forecasts what a case needs" * (arguments.command != "info")
        return _fail(failures, 1, f"error: out of memory{hint}")
    except KeyboardInterrupt:
        return _fail(failures, 1, "Interrupted. The same command resumes from the last checkpoint.")
    except Exception:
        return _fail(failures, 1, traceback.format_exc())
    finally:
        signal.signal(signal.SIGTERM, previous)
        log.removeHandler(handler)
        log.setLevel(level)
        failures.Free()
    kept = "; the results are in their folder" * (arguments.command in ("run", "check"))
    return 0 if comm.rank else _show(text, kept)


def _show(text: str, comfort: str = "") -> int:
    """Gives the exit status. A reader that has left, such as ``head``, is no failure."""
    error = _write(sys.stdout, text)
    if error is None or isinstance(error, BrokenPipeError):
        return 0
    _write(sys.stderr, f"error: cannot write to standard output: {error.strerror or error}{comfort}")
    return 1


def _write(stream: TextIO | None, text: str) -> OSError | None:
    """A stream may be full or closed, and users' names may not fit its encoding."""
    if stream is None or getattr(stream, "closed", False):
        return OSError("it is closed")
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        with suppress(OSError):  # or Python would try the buffer again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return error
    return None


def _fail(comm: Comm, status: int, message: str) -> int:
    """Print once if all ranks fail. A rank that fails alone ends the job, as the others would wait for it."""
    arrival, deadline = comm.Ibarrier(), time.monotonic() + _SECONDS_TO_AGREE
    while not (agreed := arrival.Test()) and time.monotonic() < deadline:
        time.sleep(0.01)
    if comm.rank == 0 or not agreed:
        _write(sys.stderr, message)
    if not agreed:
        comm.Abort(status)
    return status
