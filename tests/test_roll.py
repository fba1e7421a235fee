"""The default finds a blur that changes across the frame, and only where there is one."""

from dataclasses import replace
from functools import cache

import camera
import pytest
import torch
import torch.nn.functional as F
from scenes import blurred, close, elsewhere, picture, shake

import torchdeblur as td
from torchdeblur.blind.auto import regions
from torchdeblur.blind.auto.course import Course
from torchdeblur.blind.auto.field import Found, enlarged
from torchdeblur.blind.auto.pictures import Pictures
from torchdeblur.blind.auto.poses import Projection, normalised
from torchdeblur.blind.auto.roll import shear
from torchdeblur.blind.auto.tuning import TUNING
from torchdeblur.camera.observation import observe
from torchdeblur.cli import main
from torchdeblur.core.kernels import resized_window
from torchdeblur.core.resampling import taps
from torchdeblur.files import read_image, write_image
from torchdeblur.metrics import kernel_similarity
from torchdeblur.operators import Blur, SpaceVariantBlur
from torchdeblur.regions.luminance import Luminance
from torchdeblur.regions.patches import Patches


@cache
def rolled():
    image, truth = camera.Trial({"roll": 0.6, "shake": 16}).shoot(picture(272, 272), seed=2)
    with elsewhere():
        return image, truth, td.deblur(image)


def field_of(down):
    """A steady turn that moves the corners by 12 px, while the centre goes so far `down`."""
    density, time = torch.zeros(1, 1, 7, 17, 17), torch.linspace(-0.5, 0.5, 40)
    poses = (3 + 6 * time).round().long(), (8 + down * time).round().long(), torch.tensor(8)
    density[0, 0].index_put_(poses, torch.tensor(1 / 40), accumulate=True)
    places, angles = taps(7, time)[None] * (2 / 7 / 2**0.5), taps(7, time) * (2 / TUNING.gap)
    kernels = Projection(places.expand(1, 2, 7), angles, 17)(density)
    return normalised(kernels.transpose(1, 2)).view(7, 7, 17, 17)


@pytest.mark.parametrize("down", [0, 8])
def test_a_turn_is_found_even_about_the_centre(down):
    truth, scene = field_of(down), picture(300, 300, "astronaut").mean(1, keepdim=True)
    image = SpaceVariantBlur(truth, (300, 300), "reflect")(scene) + 0.003 * torch.randn(300, 300)
    found = td.deblur(image, method=td.RL(iterations=1)).field[0, 0, ::6, None]
    corners = truth[0, ::6, None]
    own, other = (kernel_similarity(found, k) for k in (corners, corners.flip(0)))
    assert (own > other + 0.15).all()


@pytest.mark.parametrize(("growth", "seed"), [(0.25, 0), (0.25, 1), (0, 0)])
def test_regions_get_their_own_kernels_if_the_blur_grows_across_the_frame(
    growth, seed, monkeypatch
):
    monkeypatch.setattr(regions, "TUNING", replace(TUNING, fitting=(1, 1)))
    row = enlarged(shake(21, seed).expand(7, 1, -1, -1), 1 + growth * torch.linspace(-1, 1, 7), 29)
    scene = F.interpolate(torch.rand(1, 1, 25, 30).mul(3).floor() / 2, scale_factor=16)
    blur = SpaceVariantBlur(row[:, 0].expand(7, -1, -1, -1), (400, 480), "reflect")
    light = Luminance.of(observe(blur(scene) + 0.003 * torch.randn(400, 480), None).calibrated())
    one, bounds = torch.ones(1), torch.tensor([0.0, 9]).expand(1, 1, 2, 1, 2)
    pictures, no = Pictures(light, 0 * light.edges[:, :1], bounds, 99 * one), one < 0
    middle = Found(row[3:4, None], one, no, one, one, 0 * one, 99 * one, ())
    found = regions.freed(Course(None, 1, False, None), pictures, middle, ~no)
    assert found.varies == (growth > 0)
    if growth:
        ends = enlarged(found.kernels[:, 3, ::6], found.pitch, 45)[0, :, None]
        assert (kernel_similarity(ends, row[::6]) > kernel_similarity(row[[3, 3]], row[::6])).all()


def test_roll_shears_the_kernel_of_a_small_picture():
    def sheared(roll, seed):
        torch.manual_seed(seed)
        settings = camera.LABORATORY | {"roll": roll, "shake": 14}
        shot = td.transforms.RandomCamera(**settings).shoot(picture(220, 220, "astronaut"))
        light = Luminance.of(observe(shot.blurred, None).calibrated())
        kernel = resized_window(shot.kernel, [21, 21])[None]
        patches = Patches.of(light, torch.ones(1), 96, 9, 4).bent(torch.zeros(1))
        return shear(patches, kernel) > TUNING.shear

    rolled, steady = (sum(sheared(roll, seed) for seed in range(6)) for roll in (0.6, 0))
    assert rolled >= 4
    assert steady <= 1


def test_roll_is_found_and_removed():
    image, truth, result = rolled()
    single = td.deblur(image, estimator=td.AutoEstimator(roll=False))
    assert isinstance(result.blur, SpaceVariantBlur)
    assert isinstance(single.blur, Blur)
    assert camera.decibels(result.image, truth) > camera.decibels(single.image, truth) + 1.5
    assert result.confidence > 0.5


def test_the_blur_of_a_result_repeats_it():
    image, _, result = rolled()
    close(td.deconvolve(image, result.blur), result.image, 2e-3)
    reblurred = result.blur(result.blur.start(result.image))
    assert (reblurred - image).std() < (result.image - image).std() / 3


def test_in_a_batch_only_the_rolled_picture_gets_a_field():
    # In float32 a batch rounds otherwise, and the thresholds of the search make much of that.
    turned = SpaceVariantBlur(field_of(8), (210, 210), "reflect")(
        scene := picture(210, 210, "astronaut")
    )
    images = [
        (x[0, :1] + 0.003 * torch.randn(210, 210)).double()
        for x in (turned, blurred(scene, shake()))
    ]
    quick = {"method": td.RL(iterations=1), "estimator": td.AutoEstimator(iterations=6)}
    together, alone = (td.deblur(x, **quick) for x in (images, images[0]))
    assert [type(result.blur) for result in together] == [SpaceVariantBlur, Blur]
    close(together[0].image, alone.image, 1e-6)


def test_gradients_pass_through_the_field():
    image = rolled()[0].clone().requires_grad_()
    td.deblur(
        image, estimator=td.AutoEstimator(iterations=5), method=td.RL(iterations=1)
    ).field.square().sum().backward()
    assert image.grad.isfinite().all()
    assert image.grad.any()


def test_a_saved_field_gives_the_same_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("in.png", (255 * rolled()[0][0, 0]).round().byte().numpy())
    saving = ["--kernel-size", "25", "--save-kernel", "k.npz", "--report"]
    assert main(["in.png", "-o", "a.png", *saving]) == 0
    assert main(["in.png", "-o", "b.png", "--kernel", "k.npz"]) == 0
    assert td.files.read_field("k.npz")[0].shape[:2] == (7, 7)
    assert abs(read_image("a.png").pixels - 1.0 * read_image("b.png").pixels).max() <= 1
