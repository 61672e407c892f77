import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from stomsfem_fx import InputError

tifffile = pytest.importorskip("tifffile")


@pytest.fixture(params=["with tifffile", "default install"])
def either_install(request, monkeypatch):
    if request.param == "default install":
        monkeypatch.setitem(sys.modules, "tifffile", None)


def seen(grid):
    """The slices with their top rows first."""
    return grid.values[:, ::-1]


@pytest.mark.usefixtures("either_install")
def test_what_pillow_writes_comes_back(tmp_path, read, rng):
    grey = rng.integers(0, 256, (5, 7), dtype="uint8")
    palette = Image.fromarray(grey % 4)
    palette.putpalette([9, 200, 0, 255, 0, 0, 0, 0, 255, 7, 7, 7])
    images = [
        (Image.fromarray(grey > 99), grey > 99, "png bmp tif"),
        (Image.fromarray(grey), grey, "png bmp tif pgm"),
        (Image.fromarray(grey * np.uint16(250)), grey * 250.0, "png tif pgm"),
        (Image.fromarray(grey / np.float32(8)), grey / 8, "tif"),
        (palette, grey % 4, "png bmp tif gif"),
        (Image.fromarray(grey).convert("RGB"), grey, "png bmp tif"),
        (Image.fromarray(grey).convert("RGBA"), grey, "png tif"),
        (Image.fromarray(grey).convert("LA"), grey, "png tif"),
    ]
    for image, expected, suffixes in images:
        for suffix in suffixes.split():
            packings = [
                "raw",
                "tiff_lzw",
                "tiff_adobe_deflate",
                "packbits",
                *["group4"] * (image.mode == "1"),
            ]
            for options in [{"compression": own} for own in packings] if suffix == "tif" else [{}]:
                image.save(path := tmp_path / f"scan.{suffix}", **options)
                assert_array_equal(seen(read(path))[0], expected, f"{image.mode} {suffix} {options}")


@pytest.mark.usefixtures("either_install")
@pytest.mark.parametrize("dtype", ["bool", "u1", "i1", "u2", ">u2", "i2", "u4", "f4", ">f4"])
def test_tiff_gives_the_stored_numbers(dtype, tmp_path, read, rng):
    values = rng.integers(-2, 3, (5, 7)).astype(dtype)
    for photometric in ["minisblack", *["miniswhite"] * (dtype in ("bool", "u1", "u2"))]:
        tifffile.imwrite(tmp_path / "a.tif", values, photometric=photometric)
        assert_array_equal(seen(read(tmp_path / "a.tif"))[0], values)


@pytest.mark.usefixtures("either_install")
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_a_viewers(orientation, tmp_path, read, rng):
    image = Image.fromarray(rng.integers(0, 256, (3, 5), dtype="uint8"))
    image.getexif()[274] = orientation
    image.save(tmp_path / "a.png", exif=image.getexif())
    image.save(tmp_path / "b.tif", tiffinfo={274: orientation}, compression="tiff_lzw")
    tifffile.imwrite(tmp_path / "c.tif", np.asarray(image), extratags=[(274, "H", 1, orientation)])
    for name in ("a.png", "b.tif", "c.tif"):
        assert_array_equal(seen(read(tmp_path / name))[0], ImageOps.exif_transpose(image), name)


def test_colours_are_labels_or_channels_and_clear_pixels_have_no_value(tmp_path, read):
    pixels = np.array([[[255, 0, 0, 255], [0, 1, 2, 255], [5, 5, 5, 0]]], "uint8")
    for path in (tmp_path / "a.png", tmp_path / "a.tif"):
        Image.fromarray(pixels).save(path)
        assert_array_equal(read(path, true_values=(0, 255)).values, [[[0xFF0000, 0x000102, np.nan]]])
        assert_array_equal(read(path, column=3).values, [[[0, 2, np.nan]]])
        with pytest.raises(InputError, match="colours, which are not numbers"):
            read(path)


def test_jpeg_gives_no_labels(tmp_path, read):
    for name, options in [("a.jpg", {}), ("a.tif", {"compression": "jpeg"})]:
        Image.new("L", (8, 8), 128).save(tmp_path / name, **options)
        assert_array_equal(read(tmp_path / name).values, 128)
        with pytest.raises(InputError, match="JPEG compression adds noise"):
            read(tmp_path / name, true_values=(0, 255))


def test_stacks_come_back_with_their_voxels(tmp_path, read, rng):
    stack, path = rng.integers(0, 4, (5, 6, 7), dtype="uint8"), tmp_path / "scan.tif"
    imagej = {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "spacing": 3, "unit": "um"}}
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 3000, "PhysicalSizeZUnit": "nm"}
    ome = {"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeXUnit": "\N{MICRO SIGN}m", **sizes}}
    for options in (imagej, imagej | {"truncate": True}, ome, {}, {"compression": "zlib", "metadata": None}):
        tifffile.imwrite(path, stack, **options)
        assert_array_equal(seen(grid := read(path)), stack)
        if options.get("metadata"):
            assert_allclose([own[-1] for own in grid.edges], [3.5, 1.5, 15])
        else:
            assert grid.edges is None
    first, *rest = map(Image.fromarray, stack)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")
    assert_array_equal(seen(read(path)), stack)
    with tifffile.TiffWriter(path) as file:
        for page in stack:
            file.write(page)
        file.write(page[::2, ::2], subfiletype=1)
    assert_array_equal(seen(read(path)), stack)


def test_channels_and_times_are_not_taken_for_slices(tmp_path, read, rng):
    stack, path = rng.integers(0, 4, (5, 2, 6, 7), dtype="uint8"), tmp_path / "scan.tif"
    tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "ZCYX"})
    assert_array_equal(seen(read(path, column=2)), stack[:, 1])
    for axes, cause in [("CYX", "5 channels"), ("TYX", "pages are times")]:
        tifffile.imwrite(path, stack[:, 0], imagej=True, metadata={"axes": axes})
        assert_array_equal(seen(read(path, axes="zyx")), stack[:, 0])
        with pytest.raises(InputError, match=cause):
            read(path)
    tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match="axes TZYX"):
        read(path)


@pytest.mark.parametrize("shape", [(3, 6, 7), (4, 6, 7), (5, 6, 3)])
def test_an_array_that_was_saved_as_colours_can_be_a_stack(shape, tmp_path, read, rng):
    stack, planes = rng.integers(0, 4, shape, dtype="uint8"), "separate" if shape[0] < 5 else "contig"
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="rgb", planarconfig=planes)
    assert_array_equal(seen(read(tmp_path / "a.tif", axes="zyx")), stack)
    with pytest.raises(InputError, match="column = "):
        read(tmp_path / "a.tif")


def test_indices_are_not_taken_for_the_greys_of_a_palette(tmp_path, read):
    Image.fromarray(np.uint8([[10, 200]])).save(tmp_path / "a.gif")
    assert_array_equal(read(tmp_path / "a.gif", true_values=(0, 1)).values, [[[0, 1]]])
    with pytest.raises(InputError, match="0 is grey 10, 1 is grey 200"):
        read(tmp_path / "a.gif")


def test_slices_are_stacked_in_natural_order(tmp_path, read, rng):
    stack = rng.integers(0, 4, (12, 3, 4), dtype="uint8")
    for index, page in enumerate(stack):
        Image.fromarray(page).save(tmp_path / f"slice{index}.png")
    (tmp_path / "scan.log").write_text("notes")
    (tmp_path / "._slice0.png").write_text("a Mac's notes")
    assert_array_equal(seen(read(tmp_path)), stack)
    Image.fromarray(page).save(tmp_path / "preview.png")
    assert_array_equal(seen(read(tmp_path / "slice*.png")), stack)
    with pytest.raises(InputError, match=r"preview\.png and slice0\.png are not numbered slices"):
        read(tmp_path)
    Image.fromarray(page.T).save(tmp_path / "slice5.png")
    with pytest.raises(InputError, match=r"slice5\.png is a PNG image of 3 x 4"):
        read(tmp_path / "slice*.png")
    (tmp_path / "slice5.png").unlink()
    with pytest.raises(InputError, match=r"slice4\.png by slice6\.png; one may be missing"):
        read(tmp_path / "slice*.png")


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_slices_must_share_their_palette(suffix, tmp_path, read):
    for index, colour in enumerate([(255, 0, 0), (0, 0, 255)]):
        Image.new("P", (2, 2), colour).save(tmp_path / f"{index}.{suffix}")
    with pytest.raises(InputError, match="index 0 has another colour"):
        read(tmp_path)


def test_a_world_file_places_the_centre_of_the_first_pixel(tmp_path, read):
    Image.fromarray(np.array([[1, 2], [3, 4]], "uint8")).save(tmp_path / "map.tif")
    (tmp_path / "map.TFW").write_text("2,0\r\n0\r\n0\r\n-3\r\n101\r\n48,5\r\n")
    grid = read(tmp_path / "map.tif")
    assert_array_equal(grid.values, [[[3, 4], [1, 2]]])
    assert_allclose(grid.edges, [[100, 102, 104], [44, 47, 50]])


@pytest.mark.parametrize("side", [12_000, 20_000])
def test_a_huge_image_is_refused_unread(side, tmp_path, read):
    (tmp_path / "a.pgm").write_bytes(b"P5 %d %d 255 \0" % (side, side))
    tifffile.imwrite(tmp_path / "a.tif", shape=(side, side), dtype="uint8")  # a sparse file
    for name in ("a.pgm", "a.tif"):
        with pytest.raises(InputError, match="the limit is 134,217,728"):
            read(tmp_path / name)
