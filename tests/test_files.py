import errno
import struct
import zlib
from unittest.mock import Mock

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, ImageOps

from torchdeblur.files import FileError, Picture, read_image, read_pages, write_image
from torchdeblur.files.atomic import created

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(shape, dtype):
    values = np.random.default_rng(0).random(shape)
    return (values * np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else values).astype(dtype)


def exif_block(orientation=1):
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation], tags[ExifTags.Base.Make] = orientation, "Maker"
    tags[ExifTags.IFD.Exif] = {ExifTags.Base.ISOSpeedRatings: 400}
    return tags.tobytes()[6:]


def tags_of(picture):
    tags = Image.Exif()
    tags.load(picture.exif)
    return tags


@pytest.mark.parametrize("has_alpha", [False, True])
@pytest.mark.parametrize(
    ("suffix", "shape", "dtype"),
    [
        *(("png", shape, dtype) for shape in [(5, 7), (5, 7, 3)] for dtype in ("u1", "u2")),
        ("webp", (5, 7, 3), "u1"),
        *(
            ("tif", shape, dtype)
            for shape in [(5, 7), (5, 7, 3), (5, 7, 5)]
            for dtype in ("u1", "u2", "i4", "f4")
        ),
    ],
)
def test_lossless_formats_keep_depth_alpha_profile_and_exif(
    tmp_path, suffix, shape, dtype, has_alpha
):
    alpha = noise((5, 7), dtype) if has_alpha else None
    write_image(
        path := tmp_path / f"a.{suffix}", Picture(noise(shape, dtype), alpha, ICC, exif_block())
    )
    found = read_image(path)
    np.testing.assert_array_equal(found.pixels, noise(shape, dtype), strict=True)
    np.testing.assert_array_equal(found.alpha, alpha)
    assert found.icc == ICC
    assert tags_of(found)[ExifTags.Base.Make] == "Maker"
    assert tags_of(found).get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ISOSpeedRatings] == 400


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png"])
def test_orientation_is_applied_once(tmp_path, orientation, suffix):
    Image.fromarray(noise((8, 16, 3), "u1")).save(
        path := tmp_path / f"a.{suffix}", exif=b"Exif\0\0" + exif_block(orientation)
    )
    picture = read_image(path)
    with Image.open(path) as peer:
        np.testing.assert_array_equal(picture.pixels, ImageOps.exif_transpose(peer))
    assert tags_of(picture)[ExifTags.Base.Orientation] == 1


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [("1", "png"), ("P", "png"), ("CMYK", "jpg"), ("L", "jpg"), ("CMYK", "tif"), ("1", "tif")],
)
def test_special_modes_look_the_same_after_a_round_trip(tmp_path, mode, suffix):
    first, second = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    Image.fromarray(noise((4, 4, 3), "u1")).resize((32, 24)).convert(mode).save(
        first, progressive=True
    )
    write_image(second, read_image(first))
    with Image.open(first) as a, Image.open(second) as b:
        assert b.mode == ("RGB" if mode == "P" else mode)
        assert np.abs(np.array(a.convert("RGB"), int) - b.convert("RGB")).mean() < 1


@pytest.mark.parametrize(
    "options",
    [{"byteorder": ">"}, {"compression": "lzw"}, {"planarconfig": "separate"}, {"bigtiff": True}],
)
def test_tiff_layouts(tmp_path, options):
    pixels = noise((5, 7, 3), "u2")
    stored = pixels.transpose(2, 0, 1) if "planarconfig" in options else pixels
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", **options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif").pixels, pixels)


def test_a_stack_is_pages_or_a_volume(tmp_path):
    volume = noise((6, 5, 7), "f4")
    write_image(tmp_path / "a.tif", Picture(volume, ndim=3))
    assert len(read_pages(tmp_path / "a.tif")) == 6
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif", ndim=3).pixels, volume)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), volume)
    with pytest.raises(FileError, match="6 pages"):
        read_image(tmp_path / "a.tif")


def ten_gigapixels():
    header = b"IHDR" + struct.pack(">IIBBBBB", 100_000, 100_000, 8, 2, 0, 0, 0)
    return (
        b"\x89PNG\r\n\x1a\n"
        + struct.pack(">I", 13)
        + header
        + struct.pack(">I", zlib.crc32(header))
    )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.png", b"", "empty"),
        ("a.png", b"%PDF-1.4", "not a known image format"),
        ("a.dng", b"II*\0", "camera raw"),
        ("a.heic", b"\0\0\0\x18ftypheic", "a.heic"),
        ("a.fits", b"SIMPLE  =", "a.fits"),
        ("a.jpg", b"\xff\xd8\xff\xe0", "a.jpg"),
        ("a.tif", b"II*\0\xff\xff\xff\0", "a.tif"),
        ("a.png", ten_gigapixels(), "10,000,000,000 pixels"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(FileError, match=cause):
        read_image(tmp_path / name)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(FileError, match="object"):
        read_image(tmp_path / "a.npy")


def test_writing_never_loses_anything_quietly(tmp_path):
    write_image(path := tmp_path / "a.png", noise((5, 7), "u1"))
    with pytest.raises(FileExistsError):
        write_image(path, noise((3, 3), "u1"))
    assert read_image(path).pixels.shape == (5, 7)
    with pytest.raises(FileError, match="alpha"):
        write_image(tmp_path / "b.jpg", Picture(noise((5, 7), "u1"), noise((5, 7), "u1")))
    assert list(tmp_path.iterdir()) == [path]
    with pytest.warns(UserWarning, match="uint16 values were stored as uint8"):
        write_image(tmp_path / "c.jpg", noise((5, 7), "u2"))


@pytest.mark.parametrize("kind", [{"ome": True}, {"imagej": True}, {}])
def test_channels_of_a_hyperstack_are_not_taken_for_depth(tmp_path, kind):
    tifffile.imwrite(
        tmp_path / "a.tif", noise((3, 2, 20, 20), "u2"), metadata={"axes": "ZCYX"}, **kind
    )
    with pytest.raises(FileError, match="hyperstack"):
        read_image(tmp_path / "a.tif", ndim=3)


def test_a_short_write_that_hides_its_cause_is_named_and_leaves_nothing(tmp_path):
    def fall_short(file):
        file.write = Mock(side_effect=OSError(errno.ENOSPC, "No space left on device"))
        raise OSError("4096 requested and 100 written")

    with pytest.raises(OSError, match="No space"), created(tmp_path / "a.npy", False) as file:
        fall_short(file)
    assert not list(tmp_path.iterdir())
