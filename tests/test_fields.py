"""A known blur that changes across the frame: every method takes it, and files hold it."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from scenes import BOUNDARIES, blurred, close, every_method, lopsided, picture, psnr, shake

import torchdeblur as td
from torchdeblur.cli import main
from torchdeblur.files import FileError, read_field, read_image, write_field, write_image
from torchdeblur.operators import Blur, SpaceVariantBlur, motion_kernel

SHAPE = 48, 72


def turning(length=7.0):
    """Motion whose direction turns from left to right, and whose length changes downwards."""
    lengths, angles = torch.cartesian_prod(torch.tensor([length, 5]), torch.tensor([0.0, 45, 90])).T
    return motion_kernel(9, lengths, angles).view(2, 3, 9, 9)


def smeared(sharp, grid):
    return SpaceVariantBlur(grid, sharp.shape[2:], "reflect")(sharp)


@every_method
def test_every_method_does_better_with_the_field_than_with_its_middle(method):
    sharp = picture(*SHAPE)
    image = smeared(sharp, turning())
    whole, middle = (
        psnr(td.deconvolve(image, blur, method), sharp)
        for blur in (SpaceVariantBlur(turning(), SHAPE), turning()[0, 1])
    )
    assert whole > max(middle, psnr(image, sharp)) + 1.5


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_linearised_admm_reaches_the_minimum_of_the_exact_one(boundary):
    image, kernel = blurred(picture(20, 24), lopsided(), 0.01).double(), lopsided().double()
    layer = td.TV(weight=0.005, iterations=300)
    field = SpaceVariantBlur(kernel.expand(2, 3, -1, -1), (20, 24), boundary)
    close(layer(image, field), layer(image, Blur(kernel, (20, 24), boundary)), 4e-3)


@pytest.mark.parametrize("method", ["auto", "rl", "tv"])
def test_tiles_agree_with_the_whole(method):
    image, field = smeared(picture(40, 260), turning()), SpaceVariantBlur(turning(), (40, 260))
    tiled, whole = (td.deconvolve(image, field, method, memory=size) for size in (1e5, 1e9))
    assert 45 < psnr(tiled, whole) < 140


@pytest.mark.parametrize("method", ["auto", "rl", "wiener"])
def test_each_image_of_a_batch_takes_its_own_field(method):
    grids = torch.stack([turning(), turning(3.0), turning()[:1, :1].expand(2, 3, 9, 9)]).double()
    images = smeared(picture(24, 30).double(), grids)
    together = td.deconvolve(images, SpaceVariantBlur(grids, (24, 30)), method)
    for image, grid, result in zip(images, grids, together, strict=True):
        close(td.deconvolve(image, SpaceVariantBlur(grid, (24, 30)), method), result, 1e-6)


@pytest.mark.parametrize("method", ["tv", "rl"])
def test_gradients_reach_the_image_and_the_field(method):
    image = picture(9, 10).double().requires_grad_()
    grid = (0.1 + torch.rand(2, 2, 2, 3, dtype=torch.float64)).div(3).requires_grad_()

    def restore(image, grid):
        return td.deconvolve(image, SpaceVariantBlur(grid, (9, 10)), method, iterations=3)

    assert torch.autograd.gradcheck(restore, (image, grid), fast_mode=True)


def test_a_field_needs_no_values():
    image = torch.rand(2, 3, *SHAPE, device="meta", requires_grad=True)
    td.Auto(iterations=2)(image, SpaceVariantBlur(turning().to("meta"), SHAPE)).sum().backward()
    assert image.grad.shape == image.shape


def test_a_field_for_other_images_is_refused():
    with pytest.raises(ValueError, match=r"for images of size \(48, 72\), not \(40, 48\)"):
        td.deconvolve(picture(), SpaceVariantBlur(turning(), SHAPE))
    with pytest.raises(ValueError, match="2 grids of kernels do not fit 1 image"):
        td.deconvolve(picture(*SHAPE), SpaceVariantBlur(turning().expand(2, -1, -1, -1, -1), SHAPE))


def test_a_saved_field_reads_back_exactly(tmp_path):
    write_field(tmp_path / "a.npz", SpaceVariantBlur(turning(), SHAPE).kernels, SHAPE)
    kernels, shape = read_field(tmp_path / "a.npz")
    assert np.array_equal(kernels, turning().numpy())
    assert shape == SHAPE
    assert np.load(tmp_path / "a.npz")["version"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "format version 2: upgrade"),
        ({"kernels": np.ones((3, 3))}, "rows, columns, h, w"),
        ({"kernels": np.full((1, 2, 3, 3), np.nan)}, "finite"),
        ({"kernels": np.array([{}])}, "not real numbers"),
        ({"shape": [0, 4]}, r"image's \(H, W\)"),
        ({"shape": None}, "not a saved field"),
    ],
)
def test_a_broken_field_file_is_named(tmp_path, change, message):
    members = {"version": 1, "kernels": turning().numpy(), "shape": SHAPE} | change
    np.savez(tmp_path / "a.npz", **{k: v for k, v in members.items() if v is not None})
    with pytest.raises(FileError, match=rf"a\.npz.*{message}"):
        read_field(tmp_path / "a.npz")


def test_a_huge_field_is_refused_from_its_header(tmp_path):
    np.savez(tmp_path / "a.npz", version=1, shape=SHAPE)
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5, 9, 9)}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), claim)
    with zipfile.ZipFile(tmp_path / "a.npz", "a") as archive:
        archive.writestr("kernels.npy", header.getvalue())
    with pytest.raises(FileError, match="over the limit"):
        read_field(tmp_path / "a.npz")


def test_the_command_takes_a_field_and_passes_it_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sharp = picture(*SHAPE)
    write_image("in.tif", smeared(sharp, turning())[0, 0].numpy())
    write_image("small.tif", picture()[0, 0].numpy())
    write_field("field.npz", 3 * turning(), SHAPE)
    given = ["--kernel", "field.npz", "--report"]
    assert main(["in.tif", "small.tif", "-o", "out", "--save-kernel", "blurs", *given]) == 1
    assert "for images of size (48, 72)" in capsys.readouterr().err
    assert psnr(torch.from_numpy(read_image("out/in.tif").pixels), sharp[0, 0]) > 28
    assert np.array_equal(read_field("blurs/in.tif.kernel.npz")[0], 3 * turning().numpy())
    assert np.load("blurs/in.tif.kernel.npy").shape == (9, 9)
    lines = map(json.loads, Path("out/torchdeblur.jsonl").read_text().splitlines())
    assert [line["varies"] for line in lines if line["status"] == "done"] == [True]
    assert main(["in.tif", "-o", "a.tif", "--save-kernel", "k.png", *given]) == 0
    assert "only the centre's kernel was saved" in capsys.readouterr().err


def test_one_kernel_in_a_field_file_suits_any_image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in.tif", blurred(picture(), shake(5))[0, 0].numpy())
    write_field("field.npz", shake(5)[None, None], SHAPE)
    assert main(["in.tif", "-o", "a.tif", "--kernel", "field.npz"]) == 0
    close(read_image("a.tif").pixels, td.deconvolve(read_image("in.tif").pixels, shake(5)), 1e-5)


def test_a_list_of_images_takes_a_list_of_operators():
    images, blurs = (
        [picture(*SHAPE)[0]] * 2,
        [SpaceVariantBlur(turning(), SHAPE), Blur(shake(), SHAPE)],
    )
    for image, blur, result in zip(images, blurs, td.deconvolve(images, blurs, "rl"), strict=True):
        close(result, td.deconvolve(image, blur, "rl"))


def test_a_field_with_a_dark_cell_is_used_as_given():
    grid = turning()
    grid[0, 0] = 0
    assert td.RL(iterations=2)(picture(*SHAPE), SpaceVariantBlur(grid, SHAPE)).isfinite().all()


def test_a_named_kernel_file_takes_no_other_file_with_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in.tif", picture(*SHAPE)[0, 0].numpy())
    write_field("mine.kernel.npz", shake(5)[None, None], SHAPE)
    np.save("k.npy", shake(5))
    flags = ["--kernel", "k.npy", "--save-kernel", "mine.kernel.npy", "--overwrite"]
    assert main(["in.tif", "-o", "a.tif", *flags]) == 0
    assert Path("mine.kernel.npz").exists()
