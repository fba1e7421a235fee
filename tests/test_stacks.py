"""Hyperstacks and their PSFs, through the command."""

import re
import tracemalloc

import numpy as np
import pytest
import tifffile
from scenes import psnr
from test_files import noise

import torchdeblur as td
from torchdeblur.cli import main
from torchdeblur.files import read_kernel

RL = ["--method", "rl", "--option", "iterations=3"]
VOXELS = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 300}
VOXELS["PhysicalSizeZUnit"] = "nm"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def restored(image, kernel):
    return td.deconvolve(image, np.asarray(kernel), "rl", ndim=image.ndim, iterations=3)


def imagej(path, data, axes, pixel=0.1, **metadata):
    metadata |= {"axes": axes, "unit": "um", "spacing": 0.3}
    tifffile.imwrite(path, data, imagej=True, resolution=(1 / pixel,) * 2, metadata=metadata)


@pytest.mark.parametrize("options", [{}, {"truncate": True, "byteorder": ">"}])
def test_an_imagej_hyperstack_keeps_all_that_describes_it(options):
    data, tables = noise((2, 4, 2, 12, 14), "u2"), list(noise((2, 3, 256), "u1"))
    stated = {"unit": r"\u00B5m", "spacing": 0.3, "finterval": 2.5, "mode": "composite"}
    stated |= {"Info": "größe", "Ranges": (0.0, 90.0, 5.0, 80.0)}
    metadata = stated | {"axes": "TZCYX", "LUTs": tables}
    tifffile.imwrite("in.tif", data, imagej=True, resolution=(8, 8), metadata=metadata, **options)
    psfs = ["--psf", "gaussian:1,0.8,0.8", "--psf", "gaussian:0.5,1.5,1"]
    assert main(["in.tif", "-o", "a.tif", "--dtype", "float32", *psfs, *RL]) == 0
    with tifffile.TiffFile("a.tif") as file:
        assert (file.series[0].axes, file.pages.first.resolution) == ("TZCYX", (8, 8))
        assert {key: file.imagej_metadata[key] for key in stated} == stated
        np.testing.assert_array_equal(file.imagej_metadata["LUTs"], tables)
        for c, sigma in enumerate([(1, 0.8, 0.8), (0.5, 1.5, 1)]):
            expected = restored(data[1, :, c], td.psf.gaussian(sigma))
            np.testing.assert_allclose(file.asarray()[1, :, c], expected, 1e-3, 1)


def test_a_display_table_is_kept_and_not_applied():
    table = (np.arange(256) * np.array([[0], [256], [128]])).astype("u2")
    tifffile.imwrite("in.tif", noise((12, 14), "u1"), imagej=True, colormap=table)
    assert main(["in.tif", "-o", "a.tif", "--psf", "gaussian:0.01", *RL]) == 0
    with tifffile.TiffFile("a.tif") as file:
        np.testing.assert_array_equal(file.asarray(), noise((12, 14), "u1"))
        np.testing.assert_array_equal(file.pages.first.colormap, table)


@pytest.mark.parametrize("axes", ["TCZYX", "ZTCYX"])
def test_ome_tiff_gives_its_axes_and_voxels_to_a_model(axes):
    data = noise([{"T": 2, "C": 3, "Z": 5, "Y": 12, "X": 14}[axis] for axis in axes], "u2")
    metadata = VOXELS | {"axes": axes, "Channel": {"Name": ["DAPI", "GFP", "µ"]}}
    with tifffile.TiffWriter("in.ome.tif") as file:
        for part in data, data[..., :9]:
            file.write(part, photometric="minisblack", metadata=metadata)
    flags = ["--psf", "widefield:1.2,0.5,1.33", "--kernel-size", "3,5,5", "--dtype", "float32", *RL]
    assert main(["in.ome.tif", "-o", "out", *flags]) == 0
    with tifffile.TiffFile("in.ome.tif") as before, tifffile.TiffFile("out/in.ome.tif") as after:
        expected = re.sub(r' UUID="[^"]*"', "", before.ome_metadata).replace("uint16", "float")
        assert tifffile.xml2dict(after.ome_metadata) == tifffile.xml2dict(expected)
        index = tuple(1 if axis in "TC" else slice(None) for axis in axes)
        kernel = td.psf.widefield(1.2, 0.5, 1.33, (0.3, 0.1, 0.1), (3, 5, 5))
        expected = restored(data[index][..., :9], kernel)
        np.testing.assert_allclose(after.series[1].asarray()[index], expected, 1e-3, 1)


def test_a_psf_file_has_channels_and_is_saved_with_them():
    psfs = np.stack([td.psf.gaussian((1, s, s), (3, 7, 7)).numpy() for s in (1, 2)], 1)
    imagej("psf.tif", psfs, "ZCYX")
    imagej("in.tif", data := noise((4, 2, 12, 14), "f4"), "ZCYX")
    assert main(["in.tif", "-o", "a.npy", "--psf", "psf.tif", "--save-kernel", "k.tif", *RL]) == 0
    np.testing.assert_allclose(np.load("a.npy")[:, 1], restored(data[:, 1], psfs[:, 1]), 1e-4)
    np.testing.assert_array_equal(read_kernel("k.tif", ndim=3)[0], psfs.swapaxes(0, 1))


def test_a_measured_psf_gets_warnings_until_it_is_prepared(capsys):
    imagej("psf.tif", 100 + 9e4 * td.psf.gaussian(3, 41).roll(3, 0).numpy(), "YX", pixel=0.05)
    imagej("in.tif", noise((12, 14), "f4"), "YX")
    assert main(["in.tif", "-o", "a.tif", "--psf", "psf.tif", *RL]) == 0
    pixels, offset = capsys.readouterr().err.splitlines()
    assert "0.05 x 0.05 and the image's 0.1 x 0.1 µm: --prepare-psf" in pixels
    assert re.search("offset.*--prepare-psf", offset)
    for n, flags in enumerate([["psf.tif"], ["beads:psf.tif"]]):
        flags += ["--prepare-psf", "--save-kernel", f"{n}.npy", *RL]
        assert main(["in.tif", "-o", f"{n}.tif", "--psf", *flags]) == 0
        assert td.metrics.kernel_similarity(np.load(f"{n}.npy"), td.psf.gaussian(1.5)) > 0.999
    assert not capsys.readouterr().err
    assert main(["in.tif", "-o", "cut.tif", "--psf", "beads:psf.tif", "--kernel-size=9", *RL]) == 0
    assert re.match("torchdeblur: warning: .* larger --kernel-size", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["pages.tif", "--kernel", "pages.tif"], "5 planes: for a volume pass --ndim 3"),
        (["time.tif", "--psf", "gaussian:1,1,1"], "run over time and channels"),
        (["time.tif", *["--psf", "gaussian:1"] * 3], "2 channel(s), but there are PSFs for 3"),
        (["pages.tif", "--psf", "widefield:1.2,0.5,1.33"], "add pixel_size="),
        (["pages.tif", "--psf", "gaussian:wide"], "after the colon"),
        (["pages.tif", "--psf", "gausian:1"], "choose from gaussian"),
        (["pages.tif", "--psf", "moffat:3", "--ndim", "3"], "does not suit --ndim 3"),
        (["time.tif", "--psf", "gaussian:1", "--dtype", "float64"], "ImageJ's format"),
        (["time.tif", "--psf", "gaussian:1", "--max-pixels", "900"], "(--max-pixels)"),
    ],
)
def test_a_mistake_gets_one_line_that_names_flags(tmp_path, capsys, arguments, cause):
    tifffile.imwrite("pages.tif", noise((5, 12, 14), "f4"))
    imagej("time.tif", noise((3, 2, 12, 14), "f4"), "TCYX")
    assert main([*arguments, "-o", "a.tif"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert len(list(tmp_path.iterdir())) == 2


def test_a_volume_beyond_the_memory_goes_in_slabs():
    imagej("in.tif", data := noise((90, 12, 14), "f4"), "ZYX")
    assert (
        main(["in.tif", "-o", "a.tif", "--psf", "gaussian:0.5,1,1", "--memory", "1e-6", *RL]) == 0
    )
    assert psnr(tifffile.imread("a.tif"), restored(data, td.psf.gaussian((0.5, 1, 1)))) > 70


def test_a_longer_series_takes_no_more_memory():
    def peak(frames):
        data = np.zeros((frames, 128, 128), "f4")
        tifffile.imwrite("in.tif", data, metadata={"axes": "TYX"}, ome=True)
        tracemalloc.start()
        assert (
            main(
                ["in.tif", "-o", f"{frames}.tif", "--psf", "gaussian:0.2", *RL[:3], "iterations=1"]
            )
            == 0
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size, data.nbytes

    (short, few), (long, many) = peak(32), peak(96)
    assert long - short < 0.15 * (many - few)


def test_planes_written_one_by_one_are_a_volume():
    data, kernel = noise((6, 12, 14), "f4"), td.psf.gaussian((0.5, 1, 1)).numpy()
    for name, planes in ("in.tif", data), ("k.tif", kernel):
        with tifffile.TiffWriter(name) as file:
            for plane in planes:
                file.write(plane)
    assert main(["in.tif", "-o", "a.npy", "--kernel", "k.tif", "--ndim", "3", *RL]) == 0
    np.testing.assert_allclose(np.load("a.npy"), restored(data, kernel), 1e-4)


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {}])
def test_a_stack_that_is_cut_short_is_refused(tmp_path, kind):
    tifffile.imwrite("in.tif", noise((6, 40, 40), "u2"), metadata={"axes": "ZYX"}, **kind)
    content = (tmp_path / "in.tif").read_bytes()
    short = content.replace(b'SizeZ="6"', b'SizeZ="9"') if "ome" in kind else content[:9000]
    (tmp_path / "in.tif").write_bytes(short)
    assert main(["in.tif", "-o", "a.tif", "--psf", "gaussian:1", *RL]) == 1


@pytest.mark.parametrize(("kind", "lost"), [({"ome": True}, 50), ({"metadata": None}, 9000)])
def test_pages_or_a_description_beyond_the_end_are_missed(tmp_path, capsys, kind, lost):
    tifffile.imwrite("in.tif", noise((6, 40, 40), "u2"), **kind)
    (tmp_path / "in.tif").write_bytes((tmp_path / "in.tif").read_bytes()[:-lost])
    assert main(["in.tif", "-o", "a.tif", "--psf", "gaussian:1", *RL]) == 1
    assert "cut short" in capsys.readouterr().err


def test_a_saved_psf_remembers_its_pixels(capsys):
    for name, pixel in ("in.tif", 0.1), ("fine.tif", 0.05):
        imagej(name, noise((12, 14), "f4"), "YX", pixel)
    assert (
        main(["in.tif", "-o", "a.tif", "--psf", "gaussian:1", "--save-kernel", "k.tif", *RL]) == 0
    )
    np.testing.assert_array_equal(read_kernel("k.tif"), td.psf.gaussian(1))
    assert main(["fine.tif", "-o", "b.tif", "--psf", "k.tif", *RL]) == 0
    assert "its pixels are 0.1 x 0.1" in capsys.readouterr().err


def test_the_saved_kernels_of_several_series_read_back():
    with tifffile.TiffWriter("in.tif", ome=True) as file:
        for size in 0.1, 0.2:
            metadata = {"axes": "TYX", "PhysicalSizeX": size, "PhysicalSizeY": size}
            file.write(noise((5, 12, 14), "f4"), metadata=metadata)
    assert (
        main(["in.tif", "-o", "a.tif", "--psf", "gaussian:1", "--save-kernel", "k.npy", *RL]) == 0
    )
    assert main(["in.tif", "-o", "b.tif", "--kernel", "k.npy", *RL]) == 0
    np.testing.assert_allclose(tifffile.imread("a.tif"), tifffile.imread("b.tif"), 1e-4)
