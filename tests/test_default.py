"""What `deblur` does with no settings, on photographs as people take them."""

import harness
import pytest
import stress
import torch
from scenes import blurred, picture, psnr, shake

import torchdeblur as td
from torchdeblur.blind.auto.region import best_region
from torchdeblur.metrics import kernel_similarity


def test_a_large_blur_gets_a_large_window():
    kernel = shake(51)
    found = td.estimate_kernel(blurred(picture(320, 320), kernel, 0.005)[0])
    assert len(found) > 31
    assert kernel_similarity(found, kernel) > 0.75


def test_the_region_is_where_edges_of_all_directions_are():
    image = torch.zeros(2, 1, 200, 300)
    image[..., ::16, :100] = 1
    image[0, :, 120:184, 200:264] = image[1, :, 8:72, 130:194] = picture(64, 64)[0]
    region, _ = best_region(image, torch.ones_like(image), (80, 80))
    assert (region.sum((1, 2, 3)) > 0.9 * picture(64, 64).sum()).all()


@pytest.mark.parametrize(
    "trial", [t for t in stress.TRIALS if t.size < 30 and not t.text], ids=lambda t: t.name
)
def test_a_result_is_better_or_is_flagged(trial):
    image, truth = stress.degrade(picture(200, 220, "astronaut"), trial, seed=5)
    result = td.deblur(image, 25, td.AutoEstimator(srgb=trial.srgb), td.Auto(srgb=trial.srgb))
    gain = stress.decibels(result.image, truth) - stress.decibels(image, truth)
    assert gain > (1 if trial.size > 1 else -0.01) or result.confidence < 0.5


def test_confidence_falls_when_the_window_cannot_hold_the_blur():
    sharp = picture(200, 200)
    fitting, hopeless = (td.deblur(blurred(sharp, shake(size), 0.01), 15) for size in (13, 61))
    assert fitting.confidence > 0.5 > hopeless.confidence


def test_pure_noise_is_left_alone():
    image = 0.5 + 0.02 * torch.randn(80, 90)
    assert psnr(td.deblur(image).image, image) > 100


def night(kernel):
    """A dim scene with lamps far brighter than white, and the same with the lamps clipped."""
    scene = 0.2 * picture(240, 240)
    scene[..., 30::45, 30::45] = 150
    return blurred(scene, kernel, 0.003).clamp(0, 1), scene.clamp(0, 1)


def test_clipped_lights_do_not_ring():
    image, truth = night(shake(21))
    far = torch.nn.functional.max_pool2d(truth, 7, 1, 3) < 1
    auto, plain = ((td.deconvolve(image, shake(21), m) - truth)[far].std() for m in ("auto", "tv"))
    assert auto < plain / 3


def test_the_streaks_of_lights_give_the_kernel():
    kernel = shake(25, seed=2)
    assert kernel_similarity(td.estimate_kernel(night(kernel)[0], 31), kernel) > 0.7


def test_undoing_the_display_curve_helps_where_light_was_blurred():
    sharp = picture(96, 96)
    image = blurred(sharp**2.2, shake()) ** (1 / 2.2)
    assert (
        psnr(td.deconvolve(image, shake(), srgb=True), sharp)
        > psnr(td.deconvolve(image, shake()), sharp) + 1
    )


def test_text_gives_its_kernel():
    page = 0.1 + 0.8 * harness.text_page(200, 240, 26)
    assert (
        kernel_similarity(td.estimate_kernel(blurred(page, shake(17), 0.01), 25), shake(17)) > 0.85
    )
