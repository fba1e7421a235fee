"""Measurements through the command: their types, missing pixels, PSF files and the report."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from PIL import Image
from scenes import shake
from scipy import ndimage
from scipy.io import savemat
from test_measurements import PSF, photon_counts, stars, texture

import torchdeblur as td
from torchdeblur.camera.fill import zero_fill
from torchdeblur.cli import main
from torchdeblur.files import Picture, read_image, write_image

MOFFAT = ["--psf", "moffat:3.5,3,21"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_array_a_plain_tiff_and_an_imagej_file_agree_and_the_log_says_how():
    image = photon_counts(texture()).astype("u2")
    tifffile.imwrite("plain.tif", image)
    tifffile.imwrite("imagej.tif", image, imagej=True)
    np.save("psf.npy", PSF)
    assert main(["plain.tif", "imagej.tif", "-o", "out", "--psf", "psf.npy"]) == 0
    for name in "plain", "imagej":
        np.testing.assert_allclose(
            tifffile.imread(f"out/{name}.tif"), td.deconvolve(image, PSF), atol=1
        )
    with open("out/torchdeblur.jsonl") as log:
        entries = [json.loads(line) for line in log]
    assert [(e["prior"], e["camera"]["gamma"]) for e in entries] == [("adaptive-rl", 1)] * 2


@pytest.mark.parametrize("name", ["plain.tif", "imagej.tif", "a.ome.tif", "a.fits", "a.npy"])
def test_light_that_does_not_fit_the_type_is_written_in_floats(name, capsys):
    frames = np.stack([stars(side=60), stars(flux=5e5, side=60)]).astype("u2")
    frames = frames[1] if name == "a.npy" else frames
    if name.endswith("tif"):
        described = None if name == "plain.tif" else {"axes": "TYX"}
        tifffile.imwrite(name, frames, imagej=name == "imagej.tif", metadata=described)
    else:
        np.save(name, frames) if name == "a.npy" else fits.writeto(name, frames)
    read = {"tif": tifffile.imread, "fits": fits.getdata, "npy": np.load}[name.split(".")[-1]]
    given = [name, *MOFFAT, "--option", "iterations=12", "--option", "tolerance=0"]
    assert main([*given, "-o", "out"]) == 0
    assert "written in floats" in capsys.readouterr().err
    restored = read(f"out/{name}")
    assert restored.max() > 2**16
    assert restored.sum() == pytest.approx(frames.sum(), rel=0.01)
    assert main([*given, "-o", "typed", "--dtype", "uint16"]) == 0
    assert read(f"typed/{name}").max() == 2**16 - 1


@pytest.mark.parametrize("name", ["deep.png", "shallow.png", "alpha.tif", "inverted.tif"])
def test_no_kind_of_file_loses_a_measurements_light(name):
    frame = stars(flux=5e5, side=60)
    frame = (frame / 257).astype("u1") if name == "shallow.png" else frame.astype("u2")
    alpha = np.full_like(frame, 65535) if name == "alpha.tif" else None
    write_image(name, Picture(frame, alpha, extras={"inverted": name == "inverted.tif"}))
    given = [name, *MOFFAT, "-o", "out", "--option", "iterations=12", "--option", "tolerance=0"]
    assert main(given) == main(given) == 0
    floats = Path("out", name + ".float.tif" * name.endswith("png"))
    kept = read_image(floats)
    assert kept.pixels.max() > np.iinfo(frame.dtype).max
    assert kept.pixels.sum() == pytest.approx(frame.sum(), rel=0.01)
    assert kept.extras["inverted"] == (name == "inverted.tif")
    assert alpha is None or (kept.alpha == 1).all()
    assert main([*given, "--dtype", frame.dtype.name, "--overwrite"]) == 0
    assert [path.name for path in Path("out").glob("*.[pt]*[gf]")] == [name]


def test_zero_fill_is_missing_and_a_count_of_zero_is_not():
    scene = texture()
    real = np.arange(96) > np.arange(96)[:, None] / 3 + 5
    whole = photon_counts(scene)
    filled, plain = (td.deconvolve(x, PSF) for x in (whole * real, whole))
    near = real & ~np.roll(real, 5, 1)
    assert not filled[~real].any()
    assert (filled - scene)[near].std() < 1.5 * (plain - scene)[near].std()
    square = np.zeros((60, 60))
    square[20:40, 20:40] = 1000
    for image in stars(sky=0.0), photon_counts(scene / 2000), ndimage.convolve(square, shake()):
        assert not zero_fill(torch.from_numpy(image)[None, None]).any()


def spoilt():
    image, good = stars(), np.ones((90, 90), bool)
    good[30:33, 20:60] = False
    return np.where(good, image, 1500).astype("f4"), good


@pytest.mark.parametrize("way", ["mask", "DQ", "WHT", "MASK"])
def test_bad_pixels_are_left_out(way):
    image, good = spoilt()
    units = [fits.PrimaryHDU(), fits.ImageHDU(image, name="SCI")]
    if way == "mask":
        Image.fromarray(good).save("mask.png")
    else:
        # Rubin's flag 5 marks what was detected, and is no fault.
        plane = {"DQ": 16 * ~good, "WHT": 3 * good, "MASK": 32 + ~good}[way].astype("i2")
        units.append(fits.ImageHDU(plane, fits.Header({"MP_BAD": 0} if way == "MASK" else {}), way))
    fits.HDUList(units).writeto("in.fits")
    assert (
        main(["in.fits", "-o", "out.fits", *MOFFAT, *["--mask", "mask.png"] * (way == "mask")]) == 0
    )
    result = fits.getdata("out.fits", "SCI")
    np.testing.assert_allclose(result, td.deconvolve(image, PSF, mask=good), rtol=1e-3)
    assert result[~good].max() < 600


def test_a_mask_must_fit_and_may_have_a_plane_for_each(capsys):
    image, good = spoilt()
    tifffile.imwrite("in.tif", np.stack([image, image]), photometric="minisblack")
    masks = 255 * np.stack([good, good | True]).astype("u1")
    tifffile.imwrite("both.tif", masks, photometric="minisblack")
    assert main(["in.tif", "-o", "out.tif", *MOFFAT, "--mask", "both.tif"]) == 0
    masked, trusted = tifffile.imread("out.tif")[:, 31, 22:28].mean(1)
    assert masked < 600 < trusted
    Image.fromarray(good[:50]).save("small.png")
    assert main(["in.tif", "-o", "other.tif", *MOFFAT, "--mask", "small.png"]) == 1
    assert "has 90 x 50 px, and the image 90 x 90" in capsys.readouterr().err


@pytest.mark.parametrize(("shape", "centre"), [((24, 24), (11.5, 11.5)), ((25, 24), (13.2, 12))])
def test_a_psf_that_is_off_its_pixel_moves_no_star(shape, centre):
    y, x = (axis - c for axis, c in zip(np.indices(shape), centre, strict=True))
    np.save("psf.npy", (1 + (y**2 + x**2) / 3.43**2) ** -3.0)
    np.save("in.npy", stars())
    assert main(["in.npy", "-o", "out.npy", "--psf", "psf.npy"]) == 0
    star = (np.load("out.npy")[40:51, 40:51] - 300).clip(0)
    np.testing.assert_allclose(ndimage.center_of_mass(star), 5, atol=0.1)


def test_a_bayer_mosaic_is_refused(capsys):
    fits.PrimaryHDU(stars(), fits.Header({"BAYERPAT": "RGGB"})).writeto("in.fits")
    assert main(["in.fits", "-o", "out.fits", *MOFFAT]) == 1
    assert "debayer it first" in capsys.readouterr().err


def test_matlabs_volumes_are_turned_and_our_own_are_not():
    volume = td.psf.gaussian((2, 1, 0.5)).numpy()
    savemat("theirs.mat", {"psf": np.moveaxis(volume, 0, -1)})
    td.files.write_kernel("ours.mat", volume)
    for name in "theirs.mat", "ours.mat":
        np.testing.assert_array_equal(td.files.read_kernel(name, ndim=3), volume)


@pytest.mark.parametrize(
    "model",
    [
        "confocal:0.8,0.52,1.0",
        "light-sheet:0.8,0.52,1,thickness=3",
        "pupil:0.8,0.52,1,spherical=0.1",
    ],
)
def test_a_model_takes_imagejs_unstated_step_and_the_report_shows_the_side(model):
    volume = np.random.default_rng(0).random((10, 24, 24), "f4")
    metadata = {"axes": "ZYX", "unit": "micron"}
    tifffile.imwrite("in.tif", volume, imagej=True, resolution=(5, 5), metadata=metadata)
    flags = [
        "--psf",
        model,
        "--kernel-size",
        "5,9,9",
        "--save-kernel",
        "k.npy",
        "--report",
        "r.png",
    ]
    assert main(["in.tif", "-o", "out.tif", *flags, "--option", "iterations=2"]) == 0
    name, numbers = model.replace("-", "_").split(":")
    expected = eval(f"td.psf.{name}({numbers}, pixel_size=(1, 0.2, 0.2), size=(5, 9, 9))")
    np.testing.assert_allclose(np.load("k.npy"), expected, atol=1e-6)
    # The top view is square, so with the side view under it the panel is the narrower.
    assert Image.open("r.png").getpixel((600, 300)) == (255, 255, 255)
