"""The examples that come with the package."""

import difflib
import re
from pathlib import Path

from stomsfem_fx.errors import InputError
from stomsfem_fx.io.results.tables import aligned

_MESH_REFERENCE = re.compile(r"\.\./meshes/([\w.-]*\w)")


def _examples() -> dict[str, Path]:
    """A wheel holds the folders inside the package; a checkout holds them beside it."""
    package = Path(__file__).parent.parent
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    return {path.stem: path for path in sorted(folder.iterdir()) if path.suffix in (".toml", ".py")}


def list_examples() -> str:
    """A table of the bundled examples, each with the first sentence of its file."""

    def headline(path: Path) -> str:
        opening = path.read_text(encoding="utf-8").partition("\n\n")[0]
        return re.split(r"(?<=\.)\s", " ".join(line.strip('#" ') for line in opening.splitlines()))[0]

    return aligned([[name, headline(path)] for name, path in _examples().items()])


def copy_example(name: str, folder: Path) -> str:
    """Copy the example and its meshes side by side. A file that holds something else is never replaced."""
    examples = _examples()
    source = examples.get(Path(name).stem.replace("-", "_"))
    if source is None:
        hint = "".join(f" did you mean {near!r}?" for near in difflib.get_close_matches(name, examples, 1))
        raise InputError(f"no example is called {name!r};{hint} Known: {', '.join(examples)}")
    text = source.read_text(encoding="utf-8")
    meshes = [source.parent.parent / "meshes" / mesh for mesh in _MESH_REFERENCE.findall(text)]
    cases = [path for path in examples.values() if source.suffix == ".py" and f'"{path.name}"' in text]
    files = {path.name: path.read_bytes() for path in meshes + cases}
    files[source.name] = _MESH_REFERENCE.sub(r"\1", text).encode()
    try:
        for file, content in files.items():
            if (folder / file).exists() and (folder / file).read_bytes() != content:
                raise InputError(
                    "this file exists and differs from the example; move it first", file=folder / file
                )
        folder.mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            (folder / file).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot copy the example here: {error.strerror}", file=folder) from None
    return f"Run it with: {'python' if source.suffix == '.py' else 'stomsfem run'} {folder / source.name}"
