"""The default finds a blur that changes across the frame, and only where there is one."""

from functools import cache

import camera
import harness
import pytest
import torch
from scenes import blurred, close, elsewhere, picture, shake

import torchdeblur as td
from torchdeblur.blind.auto.field.case import Case
from torchdeblur.blind.auto.field.density_fit import DensityFit
from torchdeblur.blind.auto.field.finish import cell_places
from torchdeblur.blind.auto.field.free import freed
from torchdeblur.blind.auto.field.knots import untied
from torchdeblur.blind.auto.field.level import FieldLevel
from torchdeblur.blind.auto.field.poses import Poses
from torchdeblur.blind.auto.field.starts import Lead
from torchdeblur.blind.auto.field.sweeps import likeliest_sweep
from torchdeblur.blind.auto.field.tomography import from_streaks
from torchdeblur.blind.auto.light import Light
from torchdeblur.blind.auto.review import reviewed
from torchdeblur.blind.auto.streaks import Streaks
from torchdeblur.blind.base import Fit
from torchdeblur.blind.kernel_step import KernelFit, point_kernel
from torchdeblur.blind.pyramid import rescaled
from torchdeblur.camera.observation import observe
from torchdeblur.cli import main
from torchdeblur.files import read_image, write_image
from torchdeblur.metrics import kernel_similarity
from torchdeblur.operators import Blur, SpaceVariantBlur
from torchdeblur.solvers.driver import Report, iterate

PLACES = torch.cartesian_prod(*[torch.tensor([-60.0, 10, 70])] * 2)[None]


def curled():
    """A bent path along which the camera also turns."""
    poses, time = Poses.without_roll(torch.zeros(1, 1, 17, 17), (160, 160)), torch.arange(7)
    poses.density[0, time // 2 + 1, time + 5, 6 + (time - 3).abs()] = 1 / 7
    return poses


@cache
def rolled():
    image, truth = camera.Trial({"roll": 0.6, "shake": 16}).shoot(picture(256, 256), seed=2)
    # In float32 a batch rounds otherwise, and the thresholds of the search make much of that.
    with elsewhere():
        return image.double(), truth, td.deblur(image.double())


def turning(shape, down=0):
    """A steady turn that moves the corners by 8 px, while the centre goes so far `down`."""
    poses, time = (
        Poses.without_roll(torch.zeros(1, 1, 17, 17), shape),
        torch.linspace(-0.5, 0.5, 40),
    )
    places = (3 + 4 * time).round().long(), (8 + down * time).round().long(), torch.tensor(8)
    poses.density[0].index_put_(places, torch.tensor(1 / 40), accumulate=True)
    return poses


def shot_under(poses, scene):
    places = cell_places(scene.shape[2:], [9, 9], poses.step)[:, 1:]
    field = poses.local(places).view(9, 9, 17, 17)
    image = SpaceVariantBlur(field, scene.shape[2:], "reflect")(scene)
    return image + 0.003 * torch.randn_like(image)


def light_of(image):
    return Light.of(observe(image, None).calibrated(), torch.ones(len(image), 1, 1, 1))


def test_each_image_gets_the_sweep_that_blurred_it():
    scene, truths = picture(200, 200, "gravel"), [turning((200, 200), down) for down in (0, 4)]
    images = torch.cat([shot_under(poses, scene) for poses in truths] + [scene])
    level = FieldLevel(light_of(images), 17, 0, lights=False)
    sweeps = likeliest_sweep(level)
    assert (level.marks(sweeps).variation > 3).tolist() == [True, True, False]
    found = sweeps.kernels(PLACES.expand(3, -1, -1))
    for own, truth in zip(found, truths, strict=False):
        assert kernel_similarity(own[:, None], truth.local(PLACES)).mean() > 0.85


def test_a_knot_is_untied_unless_the_hand_did_pause():
    steady, paused = turning((200, 200), 10), turning((200, 200), 10)
    paused.density.mul_(0.6)[0, 3, 8, 8] += 0.4
    for truth in steady, paused:
        level = FieldLevel(light_of(shot_under(truth, picture(200, 200, "astronaut"))), 17, 0)
        with torch.inference_mode():
            found = untied(level, Lead(paused, level.marks(paused), torch.zeros(1)), iterate)
        assert kernel_similarity(found.local(PLACES), truth.local(PLACES)).mean() > 0.9
    assert kernel_similarity(paused.local(PLACES), steady.local(PLACES)).mean() < 0.8


def test_a_turn_about_the_centre_is_found():
    truth = turning((300, 300))
    image = shot_under(truth, picture(300, 300, "astronaut").mean(1, keepdim=True))
    top = td.deblur(image, method=td.RL(iterations=1)).blur.kernels.flatten(0, -4)[0, ::6, None]
    corners = truth.local(torch.tensor([[[-128.0, -128], [-128, 128]]]))
    assert (kernel_similarity(top, corners) > kernel_similarity(top, corners.flip(0)) + 0.15).all()


@pytest.mark.parametrize(
    ("variation", "agreement", "margin", "made"),
    [
        (8, 0, -0.02, True),
        (1, 0.5, -0.02, False),
        (1, 0.5, 0.01, True),
        (1, 0, 0.01, False),
        (1, 0, 0.03, True),
    ],
)
def test_only_clear_roll_excuses_a_field_from_gaining_evidence(variation, agreement, margin, made):
    levels = (torch.full((1, 4), float(mark)) for mark in (0.02, variation, agreement, margin))
    assert Case(*levels).is_made().item() is made


def test_the_review_trusts_a_kernel_more_than_its_mirror_image():
    kernel = shake(19)[None, None]
    light = light_of(blurred(picture(220, 220), shake(19), 0.005).repeat(3, 1, 1, 1))
    kernels = torch.cat([kernel, kernel.flip(2, 3), point_kernel(kernel, (19, 19))])
    fit = Fit(kernels, Report(*torch.zeros(3, 3)), confidence=torch.full((3,), 0.6))
    right, mirrored, point = reviewed(light, fit).confidence
    assert right > 0.9
    assert mirrored < 0.5
    assert point == 0.6


def test_back_projection_is_the_adjoint_of_the_kernels():
    poses, kernels = curled(), torch.rand(9, 1, 17, 17)
    forward = (poses.kernels(PLACES)[0] * kernels[:, 0]).sum()
    close(forward, (poses.density * poses.back_projected(kernels, PLACES)).sum())


def test_the_pooled_gram_matrix_is_that_of_the_projections():
    poses = curled()
    # At these places every plane moves by whole pixels.
    places = torch.tensor([[[1.0, 0], [-1, 1], [0, -1]]]) / poses.step[:, 0]
    poses = poses._replace(density=(poses.density + poses.density.flip(1)) / 2)
    edges = torch.randn(3, 1, 40, 40)
    fit = KernelFit.between(edges, 0 * edges, torch.ones(()), poses.local(places))
    pooled = DensityFit.pooled(fit, poses, places)
    chosen = poses.density.flatten().nonzero().T
    product = poses.density.flatten()[chosen] @ pooled._between(chosen, 17)
    assert torch.cosine_similarity(product[0], -pooled.descent.flatten()[chosen]) > 0.995


def test_streaks_at_several_places_give_the_kernels_elsewhere():
    truth, elsewhere = curled(), torch.tensor([[[-75.0, 75], [75, -75]]])
    streaks = Streaks(truth.kernels(PLACES), PLACES, torch.ones(1, 9))
    found = from_streaks(streaks, (160, 160)).local(elsewhere)
    assert kernel_similarity(found, truth.local(elsewhere)).min() > 0.8
    assert kernel_similarity(*truth.local(elsewhere)[:, 0]) < 0.7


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
    image, _, alone = rolled()
    steady = blurred(picture(256, 256), shake(11), 0.005)
    together = td.deblur([image[0], steady[0].double()])
    assert [type(result.blur) for result in together] == [SpaceVariantBlur, Blur]
    close(together[0].image, alone.image[0], 1e-4)


def test_gradients_pass_through_the_field():
    image = rolled()[0].clone().requires_grad_()
    td.deblur(image, method=td.RL(iterations=1)).blur.kernels.square().sum().backward()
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


def test_a_blur_that_grows_with_nearness_gets_free_kernels():
    page = harness.text_page(300, 400, 22)
    near, far = (rescaled(shake(21, seed=3)[None, None], 31, zoom)[0, 0] for zoom in (1.3, 0.75))
    image = torch.cat(
        [blurred(page, far, 0.005)[..., :200], blurred(page, near, 0.005)[..., 200:]], 3
    )
    light = light_of(image)
    pooled = Fit(rescaled(shake(21, seed=3)[None, None], 31, 1.0), Report(*torch.zeros(3, 1)))
    left, right = freed(light, pooled, [1, 4], lambda fit, _: fit).field[0, 0, ::3]
    for found, own, other in (left, far, near), (right, near, far):
        assert kernel_similarity(found, own) > kernel_similarity(found, other) + 0.2
