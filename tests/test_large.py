"""Tiles, running out of memory, and lists of images."""

import pytest
import torch
from scenes import BOUNDARIES, blurred, close, every_method, lopsided, picture, psnr, shake

import torchdeblur as td
from torchdeblur.nonblind.tiles import tiles


@every_method
def test_tiles_match_the_whole_across_an_edge(method):
    image = blurred(picture(70, 200), shake(7), 0.005)
    assert len(tiles((70, 200), (7, 7), 1, circular=False)) > 2
    whole, tiled = (td.deconvolve(image, shake(7), method, memory=m) for m in (None, 1))
    assert not torch.equal(whole, tiled)
    assert psnr(tiled, whole) > 50


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_tiles_keep_the_boundary_the_mask_and_settings_for_each_pixel(boundary):
    image = blurred(
        picture(150, 140), lopsided(), 0.005, "reflect" if boundary == "unknown" else boundary
    )
    options = {
        "boundary": boundary,
        "mask": torch.rand(150, 140) > 0.02,
        "background": 0.02 * torch.rand(150, 140),
    }
    assert (
        psnr(*(td.deconvolve(image, lopsided(), "rl", memory=m, **options) for m in (None, 1))) > 50
    )


def test_tiles_of_a_volume_match_the_whole():
    volume, kernel = 0.5 + 0.1 * torch.rand(1, 1, 50, 12, 48), torch.rand(3, 3, 3)
    assert psnr(*(td.deconvolve(volume, kernel, "rl", ndim=3, memory=m)[0] for m in (None, 1))) > 50


class SmallDevice(td.RL):
    def restore(self, problem):
        if problem.observed.numel() > 15000:
            raise torch.OutOfMemoryError
        return super().restore(problem)


def test_work_goes_on_in_smaller_pieces_when_memory_runs_out():
    images = blurred(picture(160, 180), lopsided()).repeat(3, 1, 1, 1)
    assert psnr(SmallDevice()(images, lopsided()), td.RL()(images, lopsided())) > 50
    with pytest.raises(torch.OutOfMemoryError):
        SmallDevice()(images, lopsided(61, 61))


def test_a_list_of_mixed_sizes_gives_what_each_image_gives_alone():
    kernels = [shake(7, 1), shake(5, 2), shake(7, 3)]
    sharp = [picture(60, 64), picture(50, 70, "astronaut"), picture(60, 64, "coins")]
    images = [blurred(x, k, 0.003)[0].double() for x, k in zip(sharp, kernels, strict=True)]
    images[1] = images[1].movedim(0, -1).numpy()
    for image, kernel, restored, result in zip(
        images, kernels, td.deconvolve(images, kernels), td.deblur(images), strict=True
    ):
        close(restored, td.deconvolve(image, kernel), 1e-6)
        both = [vars(x) | {"camera": vars(x.camera)} for x in (result, td.deblur(image))]
        assert both[0].pop("prior") == both[1].pop("prior")
        close(*both, 1e-5)
    with pytest.raises(ValueError, match=r"item 1 of the list.*NaN"):
        td.deblur([images[0], images[0] * torch.nan])
