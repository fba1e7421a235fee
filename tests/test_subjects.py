"""A part of the picture that the blur does not fit is left as it came."""

import pytest
import torch
from scenes import blurred, close, elsewhere, picture, psnr, shake

import torchdeblur as td
from torchdeblur.blind.auto.crispness import crispness_of
from torchdeblur.camera.observation import observe
from torchdeblur.core.kernels import in_one_window
from torchdeblur.operators import disk_kernel, motion_kernel
from torchdeblur.regions.luminance import Luminance

INSIDE, BELOW = (..., slice(50, 110), slice(170, 230)), (..., slice(165, -12), slice(12, -12))


def pasted(kernel):
    """A sharp square on a blurred scene, and the scene."""
    scene = picture(280, 280, "astronaut").mean(1, keepdim=True)
    image = blurred(scene, kernel, 0.004)
    image[..., 35:125, 155:245] = picture(90, 90, "gravel")
    return image, scene


def test_a_sharp_subject_stays_while_its_background_is_found_and_restored():
    image, scene = pasted(shake(19))
    with elsewhere():
        result = td.deblur(image)
    assert psnr(result.image[INSIDE], image[INSIDE]) > 45
    errors = (td.metrics.aligned_mse(x[BELOW], scene[BELOW]) for x in (image, result.image))
    assert next(errors) > 2 * next(errors)


def test_the_defocus_behind_a_sharp_subject_is_left_alone():
    image, _ = pasted(disk_kernel(15, 5.0))
    close(td.deblur(image).image, image, 1e-6)


def test_the_subject_rings_only_if_that_is_asked_for():
    image, _ = pasted(shake(19))
    assert psnr(td.deconvolve(image, shake(19), subjects=False)[INSIDE], image[INSIDE]) < 20


@pytest.mark.parametrize("kind", ["smooth", "print on white"])
def test_a_subject_without_texture_is_kept_too(kind):
    image, _ = pasted(shake(19))
    if kind == "smooth":
        image[..., 35:125, 185:245] = torch.linspace(0.2, 0.5, 60)
    else:
        image[..., 35:125, 155:245] = torch.rand(45, 45).gt(0.15).kron(torch.ones(2, 2).bool())
    assert psnr(td.deconvolve(image, shake(19), iterations=5)[INSIDE], image[INSIDE]) > 45


def test_where_the_kernel_fits_everything_or_nothing_no_part_is_left():
    sharp = picture(160, 160)
    images = torch.cat([blurred(sharp, shake(), 0.004), sharp])
    close(*(td.deconvolve(images, shake(), subjects=s, iterations=5) for s in (True, False)))


def test_a_neighbours_long_kernel_does_not_hide_a_subject():
    image, _ = pasted(shake(19))
    kernels = in_one_window([shake(19), shake(151)], 2)[:, None]
    result = td.deconvolve(image.repeat(2, 1, 1, 1), kernels, iterations=1)
    assert psnr(result[:1][INSIDE], image[INSIDE]) > 45


def test_a_blurred_fence_is_no_subject():
    scene, kernel = picture(200, 200), motion_kernel(19, 9.0, 0.0)
    scene[..., 60:140, 60:140] = 0.5 + 0.4 * (2 * torch.pi * torch.arange(80) / 3.7).sin()
    image = blurred(scene, kernel, 0.004)
    close(*(td.deconvolve(image, kernel, subjects=s, iterations=5) for s in (True, False)))


def test_a_subject_is_crisp_and_its_background_is_not():
    images = torch.cat([pasted(shake(19))[0], blurred(picture(280, 280), shake(19), 0.004)])
    subject, plain = crispness_of(Luminance.of(observe(images, None).calibrated())).subject[:, 0]
    assert subject[5:15, 20:30].all()
    assert not subject[25:].any()
    assert not plain.any()
