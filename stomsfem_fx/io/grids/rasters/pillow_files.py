"""Single images, read by Pillow."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.rasters.decoding import damaged, decoding, failing_if_it_prints
from stomsfem_fx.io.grids.rasters.picture import Picture, upright
from stomsfem_fx.limits import MAX_CELLS, check_cell_count

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ORIENTATION = 274
"""The number of that tag, in TIFF and in EXIF."""

_SIGNATURES = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "GIF": rb"GIF8[79]a",
    "BMP": rb"BM.{12}[\x0c-\x7c]\0\0\0",
    "PPM": rb"P[1-6]\s+(?:#[^\n]*\n\s*)*\d+\s+\d+\s",
}
_BITS, _PHOTOMETRIC, _SAMPLE_FORMAT = 258, 262, 339


def pillow_format(head: bytes) -> str | None:
    """Pillow's name for the format of a file that starts with these bytes, unless it is TIFF."""
    return next((name for name, start in _SIGNATURES.items() if re.match(start, head, re.DOTALL)), None)


def read_with_pillow(path: Path, form: str) -> Picture:
    """An image in one of the formats of `pillow_format`."""
    with decoding(form):
        with _opened(path, form) as image:
            image.verify()  # Only this looks at the checksums of a PNG file's pixels.
        with _opened(path, form) as image:
            _check_stored_numbers_survive(image, path)
            pixels, mode = np.atleast_3d(np.asarray(image))[None], image.mode
            is_clear = None
            if mode in ("LA", "RGBA"):
                pixels, is_clear = pixels[..., :-1], pixels[..., -1] == 0
            elif mode == "I;16" and "transparency" in image.info:
                is_clear = pixels[..., 0] == image.info["transparency"]
            elif image.has_transparency_data:
                is_clear = np.asarray(image.convert("RGBA"))[None, ..., 3] == 0
            turn = image.getexif().get(ORIENTATION, 1)
            palette = bytes(image.getpalette() or ())
    kind = f"{form} image{', palette indices' * (mode == 'P')}"
    is_clear = None if is_clear is None else upright(is_clear, turn)
    return Picture(
        upright(pixels, turn), kind, mode.startswith("RGB"), is_clear, form == "JPEG", palette=palette
    )


def tiff_tags(path: Path) -> dict[int, Any]:
    """The tags of a TIFF file's first page, by their numbers. The tag 0 says where a next page is."""
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    with decoding("TIFF") as complaints, open(path, "rb") as file:
        head = file.read(16)
        # Pillow knows BigTIFF only by its little-endian signature.
        tags = ImageFileDirectory_v2(b"II+\0" + head[4:] if b"+" in head[:4] else head[:8], head[:2])
        file.seek(tags.next)
        tags.load(file)
        found = {0: tags.next, **tags}
    if lost := [text for text in complaints if re.search("runcated|orrupt", text)]:
        raise damaged("TIFF", lost[0])
    return found


def tiff_pages(path: Path, indices: list[int]) -> NDArray[Any]:
    """The numbers stored in these pages, indexed [page, row, column, sample]."""
    pages = []
    with _opened(path, "TIFF") as image, failing_if_it_prints():
        for index in indices:
            image.seek(index)
            check_cell_count(image.width * image.height * len(indices))
            pages.append(_stored(image))
    return np.stack(pages)


def _stored(image: Any) -> NDArray[Any]:
    """Undo what Pillow does for a viewer: it turns, inverts and stretches a page."""
    tags = dict(image.tag_v2)
    bits, sample_format = tags.get(_BITS, (1,))[0], tags.get(_SAMPLE_FORMAT, (1,))[0]
    is_swapped = image.tag_v2.prefix == b"MM" and image.use_load_libtiff and image.mode in ("I", "F")
    if (bits > 8 and len(image.getbands()) > 1) or is_swapped:
        raise NotImplementedError
    pixels = np.atleast_3d(np.asarray(image))
    if tags.get(_PHOTOMETRIC, 0) == 0 and image.mode in ("1", "L"):
        pixels = ~pixels
    if image.mode == "L" and bits < 8:
        pixels = pixels // (255 // (2**bits - 1))
    if (bits, sample_format) in ((8, 2), (32, 1)):
        pixels = pixels.view(np.int8 if bits == 8 else np.uint32)
    turn = tags.get(ORIENTATION, 1)
    return upright(pixels[None], {6: 8, 8: 6}.get(turn, turn))[0]


@contextmanager
def _opened(path: Path, form: str) -> Iterator[Any]:
    from PIL import Image, UnidentifiedImageError

    # Given a path, Pillow maps the file into memory, and then scrambles a TIFF page that is to be turned.
    with open(path, "rb") as file:
        try:
            image = Image.open(file, formats=[form])
        except Image.DecompressionBombError:
            raise InputError(f"the image has too many pixels; the limit is {MAX_CELLS:,}") from None
        except UnidentifiedImageError:
            raise NotImplementedError("its header cannot be read") from None
        check_cell_count(image.width * image.height)
        yield image


def _check_stored_numbers_survive(image: Any, path: Path) -> None:
    if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
        raise InputError("the image is an animation; save a stack as TIFF, or as a folder of slices")
    if image.mode == "CMYK":
        raise InputError("the image has CMYK colours; save it as grey or RGB")
    if image.format == "PNG" and image.mode.startswith("RGB") and read_bytes(path, None, first=25)[24] == 16:
        raise InputError("the PNG has several channels of 16 bits; save it as plain grey, or as TIFF")
    if image.format == "PPM":
        options = image.tile[0].args
        exact = (255,) if image.mode == "RGB" else (255, 65535)
        if image.mode != "1" and image.tile[0].codec_name != "raw" and options[-1] not in exact:
            raise InputError(f"its greatest level is {options[-1]}, not 255; save it as PNG")
