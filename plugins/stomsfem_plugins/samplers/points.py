"""The model at values that the user chose."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from pydantic import Field

from stomsfem_fx.interfaces import (
    Estimate,
    Floats,
    InputError,
    Sampler,
    SamplingContext,
    digest,
    log,
    on_root,
)
from stomsfem_fx.media import Draws
from stomsfem_fx.sampling import Series, read_table, summarise

_KEY = "sampler.file"


class Points(Sampler):
    """Evaluates the model at each row of a table of the variables' values."""

    name = "points"
    needs_model = True
    takes_realisations = True

    file: Path = Field(description="One row of physical values per sample; a header may name the variables")

    def expected_samples(self, variation: Callable[[], float]) -> int:
        return max(1, len(read_table(self.file, _KEY).values))

    def validate_for(self, context: SamplingContext) -> None:
        if context.comm.rank == 0:
            self._read(context.names, notes=True)

    def sample(self, context: SamplingContext) -> Estimate:
        values = on_root(context.comm, partial(self._read, context.names))
        points = Draws(values)
        series = Series(
            context, [context.model()], lambda start, count: points.part(start, start + count), digest(values)
        )
        series.extend(len(values))
        return summarise(series, error=lambda _: None)  # Chosen points have no sampling error.

    def _read(self, variables: Sequence[str], notes: bool = False) -> Floats:
        table = read_table(self.file, _KEY)
        values, header = table.values, list(table.names or ())
        if not len(values):
            raise InputError("the table has no rows", _KEY, self.file)
        wanted = set(variables)
        if wanted.intersection(header):
            if notes and (unused := [name for name in header if name not in wanted]):
                log.warning("%s: no variable is called %s; not used", self.file, _some(unused))
            return values[:, self._columns(header, variables)]
        rows, columns = values.shape
        if columns != len(variables):
            cause = f"the table has {columns} columns, but there are {len(variables)} variables"
            cause += f" ({_some(variables)})" if variables else ""
            cause += "; each sample is a row, so transpose it" if rows == len(variables) else ""
            raise InputError(cause, _KEY, self.file)
        if notes and header:
            log.warning(
                "%s: the header names no variable, so columns are taken as %s", self.file, _some(variables)
            )
        return values

    def _columns(self, header: Sequence[str], variables: Sequence[str]) -> list[int]:
        first = {name: column for column, name in reversed(list(enumerate(header)))}
        last = {name: column for column, name in enumerate(header)}
        if missing := [name for name in variables if name not in first]:
            raise InputError(f"the header lacks the variables {_some(missing)}", _KEY, self.file)
        if twice := [name for name in variables if first[name] != last[name]]:
            raise InputError(f"the header repeats {_some(twice)}", _KEY, self.file)
        return [first[name] for name in variables]


def _some(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:6])) + (", ..." if len(names) > 6 else "")
