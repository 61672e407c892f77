"""Finding the files that MODFLOW's input names, and the lines in them that count."""

import re
from pathlib import Path

from stomsfem_fx.case.messages import shown
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError

FILE_NAME = r"""(?P<file>'[^'\n]+'|"[^"\n]+"|[^\s,]+)"""
"""The pattern of a file's name, which is quoted if it holds spaces."""
_COMMENT = re.compile(r"(?:^[ \t]*(?:[#!]|//)|[ \t][#!]).*", re.MULTILINE)


def without_comments(text: str) -> str:
    """The text with the same lines and columns, but no comments."""
    return _COMMENT.sub("", text) if "#" in text or "!" in text or "//" in text else text


def content(path: Path) -> str:
    """A text file without its comments."""
    return without_comments(read_text(path, None))


def head_text(head: bytes) -> str:
    """A file's first bytes as text that is good enough to find keywords in, whatever its encoding."""
    text = (
        head.replace(b"\0", b"").replace(b"\xc2\xa0", b" ").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    )
    return without_comments(text.replace("\r", "\n"))


def simulation_folder(path: Path) -> Path:
    """Where MODFLOW runs, to which all names are relative: beside mfsim.nam, or else beside the file."""
    nearby = path.absolute().parents[:3]  # a model's files are seldom more than two folders down
    return next((folder for folder in nearby if (folder / "mfsim.nam").is_file()), path.parent)


def named_file(name: str, folder: Path) -> Path:
    """The file of this name. Models are often made on Windows, which ignores case and uses backslashes."""
    path = folder
    try:
        for part in Path(name.strip("'\"").replace("\\", "/")).parts:
            others = path.iterdir() if path.is_dir() and not (path / part).exists() else ()
            alike = [other for other in others if other.name.lower() == part.lower()]
            path = alike[0] if len(alike) == 1 else path / part
        if path.exists():
            return path
    except OSError:
        pass
    raise InputError(f"it names the file {shown(name)}, which is not in {folder}")


def with_e_exponents(text: str) -> str:
    """Fortran's 1.5D3 as 1.5E3, in the same columns. flopy reads only the latter."""
    return re.sub(r"(?<![\w(.])((?:\d+\.?\d*|\.\d+))[dD](?=[-+]?\d+(?![\w.]))", r"\1E", text)
