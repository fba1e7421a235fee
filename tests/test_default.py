"""What `deblur` does with no settings, on photographs as people take them."""

import camera
import harness
import pytest
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from scenes import blurred, close, picture, psnr, shake
from torchvision.transforms.v2.functional import pil_to_tensor

import torchdeblur as td
from torchdeblur.metrics import kernel_similarity
from torchdeblur.operators import disk_kernel, gaussian_kernel, motion_kernel


def test_a_blur_of_a_fifth_of_the_side_is_found():
    kernel = shake(65)
    found = td.estimate_kernel(blurred(picture(300, 300), kernel, 0.005)[0])
    assert kernel_similarity(found, kernel) > 0.7


def test_the_echoes_of_a_pattern_are_no_long_blur():
    kernel = shake(9)
    image = blurred(picture(56, 56).repeat(1, 1, 7, 7), kernel, 0.005)
    assert kernel_similarity(td.estimate_kernel(image[0], roll=False), kernel) > 0.95


def test_a_picture_with_more_pixels_than_detail_is_searched_small_and_restored_whole():
    def enlarged(x):
        return F.interpolate(x, scale_factor=4, mode="bicubic")

    sharp = picture(240, 240)
    image = enlarged(blurred(sharp, shake(15))) + 0.004 * torch.randn(960, 960)
    result = td.deblur(image)
    assert result.camera.oversampling == 2
    assert result.kernel.shape[-1] > 40
    assert (
        camera.decibels(result.image, enlarged(sharp)) > camera.decibels(image, enlarged(sharp)) + 4
    )


@pytest.mark.parametrize("name", ["Curve", "Processed", "Lights", "Short", "Straight", "Defocus"])
def test_a_photograph_gets_better(name):
    image, truth = camera.TRIALS[name].shoot(
        picture(*[280 if name == "Lights" else 220] * 2, "astronaut"), seed=1
    )
    result = td.deblur(image)
    assert camera.decibels(result.image, truth) > camera.decibels(image, truth) + 1.5
    assert result.verdict == ["deblurred"]


def test_confidence_falls_when_the_window_cannot_hold_the_blur():
    sharp = picture(200, 200)
    fitting, hopeless = (td.deblur(blurred(sharp, shake(size), 0.01), 15) for size in (13, 61))
    assert fitting.confidence > 0.5 > hopeless.confidence


def test_sharp_and_hopeless_pictures_come_back_with_different_verdicts():
    sharp = picture(200, 200)
    images = torch.cat([sharp, blurred(picture(200, 200, "gravel"), shake(61), 0.03)])
    result = td.deblur(images)
    assert result.verdict == ["sharp", "no kernel"]
    close(result.image, images, 1e-6)


def test_pure_noise_is_left_alone():
    image = 0.5 + 0.02 * torch.randn(80, 90)
    assert psnr(td.deblur(image).image, image) > 100


def test_images_of_a_batch_find_windows_of_their_own():
    images = torch.cat([blurred(picture(130, 130), shake(n), 0.003) for n in (5, 23)]).double()
    for image, together in zip(images, td.deblur(images).image, strict=True):
        close(td.deblur(image).image, together, 1e-5)


def night(kernel):
    """A dim scene with lamps far brighter than white, and the same with the lamps clipped."""
    scene = 0.2 * picture(240, 240)
    scene[..., 30::45, 30::45] = 150
    return blurred(scene, kernel, 0.003).clamp(0, 1), scene.clamp(0, 1)


def test_clipped_lights_do_not_ring():
    image, truth = night(shake(21))
    far = F.max_pool2d(truth, 7, 1, 3) < 1
    auto, plain = ((td.deconvolve(image, shake(21), m) - truth)[far].std() for m in ("auto", "tv"))
    assert auto < plain / 3


@pytest.mark.parametrize("learned", [True, False])
def test_rings_cut_no_hole_in_a_lit_letter(learned):
    letter = torch.zeros(1, 1, 128, 128)
    letter[..., 40:90, 45:85] = 1
    letter[..., 47:83, 52:78] = 0
    image = blurred(0.02 + 30 * letter, shake(15)).clamp_max(1) ** (1 / 2.2)
    image = (image + 0.004 * torch.randn(1, 3, 128, 128)).clamp(0, 1)
    result = td.deconvolve(image, shake(15) * torch.linspace(0.2, 1.8, 15), learned=learned)
    assert result.mean(1, keepdim=True)[letter > 0].min() > 0.95
    assert result[..., 56:74, 61:69].mean() < 0.4


def test_the_streaks_of_lights_give_the_kernel():
    kernel = shake(25, seed=2)
    image, truth = night(kernel)
    found = td.estimate_kernel(image)
    blind, known = (td.deconvolve(image, k, learned=False) for k in (found, kernel))
    assert camera.decibels(blind, truth) > camera.decibels(known, truth) - 1


def test_a_wall_stays_level_beside_a_blown_out_window():
    scene, psf = torch.full((1, 3, 96, 96), 90.0), gaussian_kernel(9, 1.2)
    scene[..., 25:70, 30:75] = 1000
    assert td.deconvolve(blurred(scene, psf, 1.0).clamp_max(255).round(), psf).min() > 80


def test_a_star_digs_no_ring_in_the_sky():
    scene, psf = torch.full((1, 1, 90, 90), 600.0), gaussian_kernel(15, 1.8)
    scene[..., 40, 47] += 5e5
    result = td.deconvolve(torch.poisson(blurred(scene, psf)), psf)
    assert result.min() > 300
    assert result.max() > 2 * 5e5 * psf.max()


def test_hot_pixels_hide_no_blur_and_leave_no_mark():
    image = 900 * blurred(picture(160, 160), shake(13), 0.003)
    faulty = image.clone()
    faulty[..., [20, 75, 130], [100, 31, 64]] = 65535
    result = td.deblur(faulty)
    assert kernel_similarity(result.kernel, td.estimate_kernel(image)) > 0.98
    assert result.verdict == ["deblurred"]
    assert psnr(result.image / 900, td.deconvolve(image, result.kernel) / 900) > 40


def test_undoing_the_display_curve_helps_where_light_was_blurred():
    sharp = picture(96, 96)
    image = blurred(sharp**2.2, shake()) ** (1 / 2.2)
    curved, linear = (td.deconvolve(image, shake(), camera=td.Camera(gamma=g)) for g in (2.2, 1))
    assert psnr(curved, sharp) > psnr(linear, sharp) + 1


def test_text_gives_its_kernel():
    page = 0.1 + 0.8 * harness.text_page(200, 240, 26)
    found = td.estimate_kernel(blurred(page, shake(17), 0.01), 25)
    assert kernel_similarity(found, shake(17)) > 0.85


@pytest.mark.parametrize(
    "kernel", [motion_kernel(33, 30.0), motion_kernel(25, 21.0, 25.0), disk_kernel(13, 5.0)]
)
def test_a_number_plate_becomes_legible(kernel):
    scene = Image.new("L", (300, 200), 70)
    pen = ImageDraw.Draw(scene)
    pen.rectangle((35, 70, 265, 125), 225, 25, 2)
    pen.text((48, 76), "KT 4820 R", 25, font_size=40)
    sharp = pil_to_tensor(scene)[None] / 255
    image = blurred(sharp, kernel, 0.004)
    assert camera.decibels(td.deblur(image).image, sharp) > camera.decibels(image, sharp) + 5
