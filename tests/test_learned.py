"""The learned prior: its gain, its weights, when the default takes it, and its training."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from scenes import blurred, close, picture, psnr, shake

import torchdeblur as td
from torchdeblur.core.kernels import resized_window
from torchdeblur.core.weights import save
from torchdeblur.nonblind.network import copies, weights
from torchdeblur.operators import SpaceVariantBlur, motion_kernel

KERNEL = shake(11)


@pytest.mark.parametrize(("name", "gain"), [("astronaut", 0.8), ("camera", 0.4)])
def test_it_beats_total_variation(name, gain):
    sharp = picture(96, 96, name)
    image = blurred(sharp, KERNEL, 0.02)
    learned, plain = (psnr(td.deconvolve(image, KERNEL, m), sharp) for m in ("learned", "tv"))
    assert learned > plain + gain


def test_it_restores_under_a_field_and_a_curve():
    sharp = picture(96, 96, "astronaut")
    grid = motion_kernel(9, 7.0, torch.tensor([0.0, 45, 90, 135])).view(2, 2, 9, 9)
    blur = SpaceVariantBlur(grid, (96, 96), "replicate")
    image = blur(sharp**2).relu().sqrt() + 0.01 * torch.randn_like(sharp)
    right, wrong = (
        td.deconvolve(image, blur, "learned", camera=td.Camera(gamma=g)) for g in (2, 1)
    )
    assert psnr(right, sharp) > max(psnr(image, sharp) + 5, psnr(wrong, sharp) + 1)


def test_bands_join_without_a_seam(monkeypatch):
    image = blurred(picture(400, 30, "astronaut"), KERNEL, 0.01)
    whole = td.deconvolve(image, KERNEL, "learned")
    monkeypatch.setattr("torchdeblur.core.cache.VALUES", 1)
    close(td.deconvolve(image, KERNEL, "learned"), whole, 1e-4)


def test_it_restores_each_colour_under_its_own_kernel():
    sharp, kernels = picture(96, 96, "astronaut"), torch.stack([shake(11, n) for n in range(3)])
    image = blurred(sharp, kernels[None], 0.01)
    own, mixed = (td.deconvolve(image, k, "learned") for k in (kernels[None], kernels.mean(0)))
    assert psnr(own, sharp) > max(psnr(image, sharp) + 5, psnr(mixed, sharp) + 3)


def test_it_draws_nothing_on_a_flat_picture():
    flat = torch.full((1, 3, 64, 64), 0.4)
    close(td.deconvolve(flat, KERNEL, "learned"), flat)


def stars():
    sky = torch.zeros(1, 1, 64, 64)
    sky[..., 5::17, 9::13] = 1
    return blurred(sky, KERNEL, 0.001)


@pytest.mark.parametrize(
    ("image", "photograph"),
    [
        (blurred(picture(64, 64), KERNEL, 0.01), True),
        (blurred(picture(64, 64), KERNEL, 0.01) - 0.5, False),
        (blurred(picture(64, 64, "astronaut")[:, :2], KERNEL, 0.01), False),
        (stars(), False),
    ],
    ids=["photograph", "subtracted", "two channels", "stars"],
)
def test_the_default_takes_it_for_photographs_alone(image, photograph):
    default, taken, forbidden = (
        td.deconvolve(image, KERNEL, learned=x) for x in (None, True, False)
    )
    assert torch.equal(default, taken if photograph else forbidden)
    assert not torch.equal(taken, forbidden)


def test_volumes_are_refused():
    for make in td.Learned, lambda ndim: td.Auto(learned=True, ndim=ndim):
        with pytest.raises(ValueError, match="volume"):
            make(ndim=3)


def test_the_weights_are_small_credited_and_written_as_read(tmp_path):
    assert weights.SHIPPED.stat().st_size < 3e6
    with (tmp_path / "copy.npz").open("wb") as file:
        save(weights.load(), file)
    with np.load(weights.SHIPPED) as shipped, np.load(tmp_path / "copy.npz") as copy:
        assert "CC0" in str(shipped["credit"])
        assert all(np.array_equal(shipped[name], copy[name]) for name in shipped.files)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"version": 2}, "upgrade"),
        ({"version": 1}, "does not hold"),
        ({"version": np.array([{}], object)}, "does not hold"),
    ],
)
def test_other_files_are_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "other.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        td.Learned(weights=tmp_path / "other.npz")


def test_the_script_trains_and_resumes(tmp_path, monkeypatch, capsys):
    pixels = (255 * picture(256, 256, "astronaut")[0]).byte().movedim(0, -1).numpy()
    Image.fromarray(pixels).save(tmp_path / "scene.png")
    # The script has a `scenes` of its own.
    monkeypatch.delitem(sys.modules, "scenes")
    script, output = Path(__file__).parents[1] / "scripts/train_prior", tmp_path / "new.npz"
    small = ["--drawn", "1", "--denoising", "1", "--batch", "1", "--passes", "1", "--updates", "1"]

    def train(count):
        arguments = [script, tmp_path, output, *small, "--device", "cpu", "--sampling", count]
        monkeypatch.setattr(sys, "argv", [str(argument) for argument in arguments])
        runpy.run_path(str(script), run_name="__main__")
        return td.Learned(weights=output).network.stages[-1].tail.weight

    assert not torch.equal(train(0), train(1))
    lines = capsys.readouterr().out.splitlines()
    assert [line.split(":")[0] for line in lines] == ["update 1", "update 2", "update 3"]


def test_a_denoiser_with_a_level_gets_one_that_falls_to_the_noise():
    levels = []

    def denoiser(x, sigma):
        levels.append(sigma)
        return x

    images = blurred(picture(), KERNEL).repeat(2, 1, 1, 1)
    td.PlugAndPlay(denoiser, noise=torch.tensor([0.01, 0.03]), data_range=1.0)(images, KERNEL)
    assert (torch.stack(levels).diff(dim=0) < 0).all()
    close(levels[-1], torch.tensor([0.01, 0.03]))


def test_only_a_wide_defocus_is_undone_on_a_copy(monkeypatch):
    monkeypatch.setattr("torchdeblur.camera.patches._SMALLEST_COPY", 64)
    pitches, copy = [], copies.Copy
    monkeypatch.setattr(copies, "Copy", lambda *given: pitches.append(given[1]) or copy(*given))
    sharp = picture(128, 128)
    for radius, expected in (8.0, []), (15.5, [2]):
        kernel = td.operators.disk_kernel(33, radius)
        image = blurred(sharp, kernel, 0.005)
        assert psnr(td.deconvolve(image, kernel, "learned"), sharp) > psnr(image, sharp) + 2
        assert pitches == expected


def test_a_long_blur_is_undone_on_a_copy_and_its_neighbour_at_full_size(monkeypatch):
    monkeypatch.setattr(copies, "_LONGEST_BLUR", 12)
    sharp = F.interpolate(picture(64, 64), scale_factor=2, mode="bicubic")
    kernels = torch.stack([resized_window(k, [23, 23]) for k in (shake(23), shake(9))])[:, None]
    images = torch.cat([blurred(sharp, kernel[0], 0.005) for kernel in kernels])
    mask = torch.ones_like(images, dtype=torch.bool)
    mask[..., 60:63, 60:63] = False
    long, short = td.deconvolve(images.masked_fill(~mask, 9), kernels, "learned", mask=mask)
    assert psnr(long[None], sharp) > psnr(images[:1], sharp) + 4
    monkeypatch.undo()
    whole = td.deconvolve(images, kernels, "learned", mask=mask)
    close(short, whole[1], 1e-3)
    assert (long - whole[0]).abs().max() > 0.01
