"""model.h5: the offline model as named records of arrays, under the key of the case that it fits."""

import json
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

from stomsfem_fx.arrays import Arrays
from stomsfem_fx.io.stores.array_file import DamagedFileError, read_arrays, write_arrays
from stomsfem_fx.parallel.reporting import log


def write_model(
    path: Path, key: str, records: Mapping[str, Arrays], description: Mapping[str, object]
) -> None:
    """Write a model's named records of arrays, with the key that decides whether it can be reused."""
    flat = {f"{record}/{name}": array for record, arrays in records.items() for name, array in arrays.items()}
    write_arrays(path, flat, {"key": key, "description": json.dumps(description)})


def read_model(path: Path, key: str) -> dict[str, Arrays]:
    """No records if the file is absent, damaged or made for another mesh, medium or method."""
    if not path.exists():
        return {}
    try:
        flat, attributes = read_arrays(path)
    except DamagedFileError as error:
        log.warning("%s. The model is built again.", str(error).rstrip("."))
        return {}
    if attributes.get("key") != key:
        log.info("%s was made for another mesh, medium or method, so the model is built again.", path)
        return {}
    records: dict[str, Arrays] = defaultdict(dict)
    for name, array in flat.items():
        record, _, own = name.partition("/")
        records[record][own] = array
    return dict(records)
