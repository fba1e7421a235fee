"""Phones' and telescopes' files, types and alpha, through the command."""

import json
import sys
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import ExifTags, Image
from scenes import picture
from test_files import ICC, exif_block, noise, tags_of

import torchdeblur as td
from torchdeblur.cli import main
from torchdeblur.files import FileError, Picture, read_image, read_kernel, write_image

SAME = ["--psf", "gaussian:0.01", "--method", "rl", "--option", "iterations=1"]
RL = ["--psf", "gaussian:1.5", "--method", "rl", "--option", "iterations=5"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def photo():
    return (255 * picture(64, 96, "astronaut")[0]).byte().movedim(0, -1).numpy()


def write_heic(path):
    """As a phone that is held upright stores it: on its side, with the turn to be made."""
    stored = pillow_heif.from_pillow(Image.fromarray(photo()))
    stored.save(path, quality=90, exif=b"Exif\0\0" + exif_block(6), icc_profile=ICC)


def write_dng(path):
    """A grey ramp from black to half of saturation."""
    ramp = np.tile(np.linspace(0, 2000, 64).astype("u2"), (48, 1))
    identity = [n for value in np.eye(3, dtype=int).flat for n in (value, 1)]
    tags = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2)), (50706, "B", 4, (1, 4, 0, 0))]
    tags += [(50717, "H", 1, 4000), (50721, "2i", 9, identity), (50728, "2I", 3, [1] * 6)]
    tags += [(271, "s", 0, "Maker"), (274, "H", 1, 6)]
    tifffile.imwrite(path, ramp, photometric="cfa", extratags=tags, metadata=None)


def write_fits(path):
    fits.PrimaryHDU(noise((20, 24), "f4")).writeto(path)


def test_a_heic_photo_is_turned_once_and_keeps_its_profile_and_exif():
    write_heic("in.heic")
    assert main(["in.heic", "-o", "out", *SAME]) == 0
    found = pillow_heif.open_heif("out/in.heic")
    assert abs(np.rot90(photo(), -1).astype(int) - np.array(found)).mean() < 6
    assert found.info["icc_profile"] == ICC
    tags = tags_of(read_image("out/in.heic"))
    assert (tags[ExifTags.Base.Make], tags[ExifTags.Base.Orientation]) == ("Maker", 1)


def test_a_deep_heic_file_keeps_its_depth_and_alpha():
    deep = Picture(photo() * np.uint16(257), np.full((64, 96), 30000, "u2"))
    write_image("a.heic", deep)
    found = read_image("a.heic").with_alpha_channel()
    assert found.dtype == np.uint16
    assert abs(found.astype(int) - deep.with_alpha_channel()).mean() < 1200


def test_a_raw_file_is_restored_in_linear_light_and_written_for_display(capsys):
    write_dng("in.dng")
    light = read_image("in.dng").pixels
    np.testing.assert_allclose(light[8:-8, 20, 1] / 65535, np.linspace(0, 0.5, 64)[8:-8], atol=0.01)
    assert main(["in.dng", "-o", "out", *SAME]) == 0
    assert "written as out/in.dng.tif" in capsys.readouterr().err
    assert json.loads(Path("out/torchdeblur.jsonl").read_text())["output"].endswith("in.dng.tif")
    shown = read_image("out/in.dng.tif")
    np.testing.assert_allclose(shown.pixels[20:] / 65535, (light[20:] / 65535) ** 0.45, atol=0.02)
    assert shown.icc
    assert tags_of(shown)[ExifTags.Base.Make] == "Maker"
    assert main(["in.dng", "-o", "a.tif", "--dtype", "float32", *RL[:2]]) == 0
    expected = td.deconvolve(light**0.5, td.psf.gaussian(1.5), camera=td.Camera(gamma=2)) ** 2
    np.testing.assert_allclose(tifffile.imread("a.tif"), expected, atol=20)


@pytest.mark.parametrize(
    ("name", "write", "module", "extra"),
    [
        ("a.heic", write_heic, "pillow_heif", "heif"),
        ("a.dng", write_dng, "rawpy", "raw"),
        ("a.fits", write_fits, "astropy.io.fits", "fits"),
    ],
)
def test_a_reader_obeys_the_limit_and_names_its_extra(monkeypatch, name, write, module, extra):
    write(name)
    with pytest.raises(FileError, match="over the limit"):
        read_image(name, max_pixels=400)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FileError, match=rf"torchdeblur\[{extra}\]"):
        read_image(name)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "f4", "f8"])
def test_fits_holds_every_type_and_its_header(dtype):
    unit = fits.PrimaryHDU(noise((2, 5, 7), dtype), fits.Header({"OBJECT": "M 31"}))
    unit.writeto("a.fits", checksum=True)
    write_image("b.fits", td.files.read_pages("a.fits"))
    with fits.open("b.fits", checksum=True) as found:
        found.verify("exception")
        np.testing.assert_array_equal(found[0].data, noise((2, 5, 7), dtype))
        assert (found[0].header["OBJECT"], found[0].data.dtype.name) == (
            "M 31",
            np.dtype(dtype).name,
        )


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_each_band_takes_its_psf_and_other_extensions_are_copied(capsys, kind):
    cube, weights = noise((2, 20, 24), "i2"), noise((20, 24), "f4")
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    sky = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -1e-4, "CD2_2": 1e-4})
    units = [fits.PrimaryHDU(), fits.ImageHDU(weights, name="ERR"), kind(cube, sky, "SCI"), table]
    fits.HDUList(units).writeto("in.fits")
    psfs = np.stack([td.psf.gaussian(sigma, 9).numpy() for sigma in (1, 2)])
    fits.writeto("psf.fits", psfs, fits.Header({"PIXSCALE": 0.18}))
    assert (
        main(["in.fits", "-o", "a.fits", "--dtype", "float32", "--psf", "psf.fits", *RL[2:]]) == 0
    )
    assert "0.18 x 0.18 and the image's 0.36 x 0.36 arcsec" in capsys.readouterr().err
    with fits.open("a.fits") as found:
        found.verify("exception")
        for band, image, kernel in zip(found["SCI"].data, cube, psfs, strict=True):
            np.testing.assert_allclose(band, td.deconvolve(image, kernel, "rl", iterations=5), 1e-4)
        assert found["SCI"].header["CD1_1"] == -1e-4
        np.testing.assert_array_equal(found["ERR"].data, weights)
        assert found[3].data["flux"].tolist() == [1, 2]


def test_a_fits_file_that_is_cut_short_is_refused():
    fits.writeto("a.fits", noise((90, 90), "f4"))
    Path("a.fits").write_bytes(Path("a.fits").read_bytes()[:9000])
    with pytest.raises(FileError, match="cut short"):
        read_image("a.fits")


def test_clipping_is_counted_and_floats_keep_the_light(capsys):
    star = (100 + 60000 * td.psf.gaussian(1.5, 31).numpy() / 0.071).astype("u2")
    write_image("in.png", star)
    assert main(["in.png", "-o", "a.png", *RL]) == 0
    clipped = (read_image("a.png").pixels == 65535).sum()
    assert f"{clipped} pixel(s) were clipped to fit uint16: --dtype" in capsys.readouterr().err
    assert main(["in.png", "-o", "out", "--dtype", "float32", *RL]) == 0
    assert tifffile.imread("out/in.png.tif").sum() == pytest.approx(star.sum(), rel=0.005)
    assert main(["in.png", "-o", "b.png", "--dtype", "float32", *RL]) == 1


def test_a_photograph_is_clipped_without_a_word_and_keeps_its_white(capsys):
    write_image("in.png", Picture(photo(), np.full((64, 96), 255, "u1")))
    assert main(["in.png", "-o", "a.png", *RL]) == 0
    assert main(["in.png", "-o", "b.png", "--dtype", "uint16", *RL]) == 0
    assert not capsys.readouterr().err
    shallow, deep = (read_image(name).with_alpha_channel() for name in ("a.png", "b.png"))
    np.testing.assert_allclose(deep / 257, shallow, atol=0.51)


@pytest.mark.parametrize("name", ["in.png", "in.webp", "in.tif", "premultiplied.tif"])
def test_what_is_transparent_does_not_reach_the_rest(name):
    pixels, alpha = np.full((30, 30, 3), 200, "u1"), np.full((30, 30), 255, "u1")
    pixels[:, :10], alpha[:, :10], alpha[:, 10:15] = 0, 0, 51
    extras = {"premultiplied": name.startswith("pre")}
    pixels[:, 10:15] //= 5 if extras["premultiplied"] else 1
    write_image(name, Picture(pixels, alpha, extras=extras))
    assert main([name, "-o", "out", *RL]) == 0
    np.testing.assert_array_equal(read_image(f"out/{name}").pixels, pixels)


@pytest.mark.parametrize("paint", [255, 0])
def test_a_kernel_on_a_layer_is_what_is_painted(paint):
    path = np.tril(np.full((5, 5), 255, "u1"))
    write_image("k.png", Picture(np.full((5, 5, 3), paint, "u1"), path))
    np.testing.assert_allclose(read_kernel("k.png") / read_kernel("k.png").max(), path / 255)


def test_a_grainy_progressive_jpeg_is_written():
    write_image("a.jpg", Picture(noise((300, 300, 3), "u1"), extras={"progressive": 1}))
    assert abs(read_image("a.jpg").pixels.astype(int) - noise((300, 300, 3), "u1")).mean() < 3


def test_each_chip_is_restored_with_a_psf_from_an_extension(capsys):
    chip, psf = noise((20, 24), "f4"), td.psf.gaussian(1).numpy()
    named = {"CCD1": chip, "CCD2": chip, "PSF": psf}
    units = [fits.ImageHDU(data, name=name) for name, data in named.items()]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("in.fits")
    assert main(["in.fits", "-o", "a.fits", "--psf", "in.fits:psf", *RL[2:]]) == 0
    expected = td.deconvolve(chip, psf, "rl", iterations=5)
    np.testing.assert_allclose(fits.getdata("a.fits", "CCD2"), expected, 1e-4)
    assert main(["in.fits", "-o", "a.tif", *RL]) == 0
    assert "left out, since only FITS holds them: PSF" in capsys.readouterr().err


def test_a_date_does_not_make_a_measurement_a_photograph():
    tifffile.imwrite("in.tif", np.full((9, 9), 100, "u2"), datetime="2020:01:01 00:00:00")
    assert main(["in.tif", "-o", "a.tif", "--dtype", "uint8", *SAME]) == 0
    assert (tifffile.imread("a.tif") == 100).all()
