"""The formats of data files, and telling which one a file has."""

from pathlib import Path

from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.io.grids.decks.readers import DeckReader, EgridReader
from stomsfem_fx.io.grids.modflow.array_file import ModflowArrays
from stomsfem_fx.io.grids.modflow.simulation import ModflowModel
from stomsfem_fx.io.grids.numpy_files import NumpyReader
from stomsfem_fx.io.grids.rasters import RASTER_READERS, is_stack_of_files
from stomsfem_fx.io.grids.reader import HEAD_BYTES, Reader
from stomsfem_fx.io.grids.text_grids import GslibReader, TableReader


def readers() -> list[type[Reader]]:
    """In the order in which they are asked: binary formats and those with a clear mark come first."""
    from stomsfem_fx.io.meshes.mesh_file import MeshFile  # that package imports this module

    return [
        *RASTER_READERS,
        NumpyReader,
        MeshFile,
        ModflowModel,
        ModflowArrays,
        EgridReader,
        DeckReader,
        GslibReader,
        TableReader,
    ]


def open_reader(path: Path) -> Reader:
    """The first reader that recognises the file. The last takes any."""
    head = b"" if is_stack_of_files(path) else read_bytes(path, None, first=HEAD_BYTES)
    return next(reader for reader in readers() if reader.recognises(path, head))(path)
