"""A part of the picture that the blur does not fit is left as it came."""

import pytest
import torch
from scenes import blurred, close, elsewhere, picture, psnr, shake

import torchdeblur as td
from torchdeblur.blind.auto.crispness import crisp_parts
from torchdeblur.blind.auto.light import Light
from torchdeblur.blind.auto.subject import behind_subjects, is_path
from torchdeblur.blind.base import Fit
from torchdeblur.camera.observation import observe
from torchdeblur.core.kernels import in_one_window
from torchdeblur.operators import disk_kernel, gaussian_kernel, motion_kernel
from torchdeblur.solvers.driver import Report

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


def test_a_kernel_that_is_half_believed_yields_to_the_backgrounds():
    def fit(kernel, confidence):
        sure = torch.tensor([confidence])
        return Fit(kernel[None, None], Report(*torch.zeros(3, 1)), -sure, sure)

    seen = observe(pasted(shake(19))[0], None).calibrated()
    light, between = Light.of(seen, torch.ones(1, 1, 1, 1)), 0.1 * shake(19)
    between[9, 9] += 0.9
    found = behind_subjects(lambda *_: fit(shake(19), 0.95), seen, light, fit(between, 0.65))
    close(found.kernel[0, 0], shake(19))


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


def test_crisp_parts_grow_along_the_outline_of_a_smooth_subject():
    image = blurred(picture(280, 280), disk_kernel(19, 8.0), 0.004)
    image[..., 35:125, 100:245] = 0.1
    image[..., 35:125, 100:150] = picture(90, 50, "gravel")
    seen = observe(image, None).calibrated()
    tight, grown = (parts[INSIDE].mean() for parts in crisp_parts(seen))
    assert tight < 0.9 < grown


def test_a_subject_may_be_crisp_in_colour_alone():
    image = blurred(picture(280, 280), disk_kernel(19, 8.0), 0.004).repeat(1, 3, 1, 1)
    gravel = picture(90, 90, "gravel")
    image[..., 35:125, 155:245] = torch.cat([gravel, 1 - gravel, torch.full_like(gravel, 0.5)], 1)
    assert next(crisp_parts(observe(image, None).calibrated()))[INSIDE].all()


def test_paths_are_told_from_defocus():
    kernels = disk_kernel(19, 5.0), gaussian_kernel(19, 2.0), motion_kernel(19, 9.0), shake(19)
    assert is_path(torch.stack(kernels)[:, None]).tolist() == [False, False, True, True]
