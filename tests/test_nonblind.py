"""What is particular to each variational and multiplicative method."""

import numpy as np
import pytest
import torch
from scenes import BOUNDARIES, blurred, close, lopsided, picture, psnr, shake
from scipy import ndimage
from test_terms import Quartic, Root

import torchdeblur as td
from torchdeblur import terms
from torchdeblur.operators import Blur, Gradient, Operator, SpaceVariantBlur, motion_kernel
from torchdeblur.operators.differences import squared_length


def energy(layer, image, observed, boundary, weight):
    predicted = Blur(lopsided().double(), observed.shape[2:], boundary)(image)
    periodic = boundary == "circular" and isinstance(layer, td.TV)
    roughness = layer.penalty(squared_length(Gradient(periodic)(image)))
    return layer.data(predicted, observed).sum() + weight * roughness.sum()


@pytest.mark.parametrize("boundary", BOUNDARIES[1:])
@pytest.mark.parametrize("method", [td.TV, td.RRRL, td.Variational])
def test_a_solution_is_stationary_for_its_energy(method, boundary):
    observed = blurred(
        0.2 + 0.8 * picture(12, 14, "astronaut"), lopsided(), 0.01, boundary
    ).double()
    layer = method(
        weight=0.02, data=terms.KullbackLeibler(), penalty=terms.TotalVariation(0.1),
        boundary=boundary, data_range=1.0, iterations=1500, tolerance=1e-7,
    )  # fmt: skip
    image = layer(observed, lopsided()).requires_grad_()
    energy(layer, image, observed, boundary, 0.02).backward()
    assert (image * image.grad).abs().max() < 2e-4


@pytest.mark.parametrize("method", [td.TV, td.TVL1])
def test_no_nearby_image_beats_the_non_smooth_minimum(method):
    observed = blurred(picture(8, 9), lopsided(), 0.02, "circular").double()
    layer = method(weight=0.05, boundary="circular", data_range=1.0, iterations=1000)
    image = layer(observed, lopsided())
    least = energy(layer, image, observed, "circular", 0.05)
    for nudge in 1e-3 * torch.cat([torch.eye(72), -torch.eye(72)]).view(-1, 8, 9):
        assert energy(layer, image + nudge, observed, "circular", 0.05) > least - 1e-7


def test_rl_is_the_textbook_iteration():
    observed, kernel = blurred(picture(), lopsided(), 0, "circular")[0, 0], lopsided().double()
    image = data = observed.double().numpy()
    for _ in range(30):
        quotient = data / ndimage.convolve(image, kernel, mode="wrap")
        image = image * ndimage.correlate(quotient, kernel, mode="wrap")
    close(
        td.deconvolve(observed, kernel, "rl", boundary="circular"),
        torch.tensor(image).float(),
        1e-5,
    )


def test_rl_never_raises_its_objective_and_acceleration_quarters_the_steps():
    kernel = shake(15)
    observed, blur = (
        blurred(picture(64, 72), kernel, 0.003, "circular").double(),
        Blur(kernel.double(), (64, 72), "circular"),
    )

    def objectives(**options):
        images = []
        td.deconvolve(
            observed,
            kernel,
            "rl",
            boundary="circular",
            callback=lambda _, x: images.append(x),
            **options,
        )
        assert torch.cat(images).min() > 0
        return terms.KullbackLeibler()(blur(torch.cat(images)), observed).sum((1, 2, 3))

    plain = objectives(iterations=100)
    assert (plain.diff() < 0).all()
    assert objectives(iterations=25, accelerate=True)[-1] < plain[-1]


def test_rl_is_a_special_case_of_rrrl():
    image = blurred(picture(), lopsided(), 0.01)
    assert torch.equal(
        td.RRRL(robust=False, weight=0, iterations=30)(image, lopsided()),
        td.RL()(image, lopsided()),
    )


def test_accelerated_rrrl_is_stable_on_a_dark_picture_with_a_wrong_kernel():
    image = blurred(picture(64, 64, "astronaut") ** 6, shake(), 0.003).clamp_min(0)
    assert td.RRRL(accelerate=True, weight=0.1, iterations=100)(image, shake(seed=2)).max() < 20


def test_rl_takes_off_a_background():
    image = 100 * blurred(picture(), lopsided())
    assert psnr(td.RL(background=40)(image + 40, lopsided()) / 100, picture()) > 28


def test_wiener_is_the_textbook_filter_on_a_circle():
    image, kernel = (
        blurred(picture(), lopsided(), 0.01, "circular")[0, 0].double(),
        lopsided().double(),
    )
    transfer = np.fft.fft2(np.roll(np.pad(kernel, ((0, 36), (0, 43))), (-2, -2), (0, 1)))
    spectrum = np.fft.fft2(image - image.mean()) * transfer.conj() / (abs(transfer) ** 2 + 0.02)
    result = td.deconvolve(
        image, kernel, "wiener", weight=0.02, regulariser="flat", boundary="circular"
    )
    close(result, torch.from_numpy(np.fft.ifft2(spectrum).real) + image.mean(), 1e-7)


@pytest.mark.parametrize("method", ["rrrl", "variational", "tv-l1"])
def test_robust_methods_ignore_impulses(method):
    sharp = picture(80, 80)
    image = torch.where(
        torch.rand_like(sharp) < 0.15, torch.rand_like(sharp), blurred(sharp, shake())
    )
    assert (
        psnr(td.deconvolve(image, shake(), method), sharp)
        > psnr(blurred(sharp, shake()), sharp) + 3
    )


@pytest.mark.parametrize("bounds", [(0, None), (0, 200)])
def test_bounds_hold_and_help(bounds):
    sharp = (picture(48, 48) > 0.5).float()
    image = 200 * blurred(sharp, shake(), 0.01)
    free, held = (
        td.Variational(bounds=b, weight=0.02)(image, shake()) / 200 for b in (None, bounds)
    )
    assert free.min() < 0 < held.min()
    assert bounds[1] is None or held.max() < 1
    assert psnr(held, sharp) > psnr(free, sharp)


@pytest.mark.parametrize("method", ["rl", "rrrl", "variational"])
def test_a_space_variant_blur_beats_every_single_kernel(method):
    sharp, kernels = picture(64, 96), motion_kernel(11, 9.0, torch.tensor([0.0, 45, 90]))
    grid = kernels.transpose(0, 1)
    image = SpaceVariantBlur(grid, (64, 96), "reflect")(sharp)
    best = max(psnr(td.deconvolve(image, k[0], method), sharp) for k in kernels)
    assert psnr(td.deconvolve(image, SpaceVariantBlur(grid, (64, 96)), method), sharp) > best + 2


@pytest.mark.parametrize("method", ["wiener", "rl", "rrrl", "tv"])
def test_volumes_are_sharpened(method):
    sharp, kernel = torch.full((1, 1, 14, 16, 18), 0.1), torch.rand(4, 3, 5) ** 3
    sharp[..., 4:9, 5:11, 6:10] = 1
    image = blurred(sharp, kernel / kernel.sum())
    result = td.deconvolve(image[0, 0].numpy(), kernel, method, ndim=3)
    assert (torch.from_numpy(result) - sharp).norm() < (image - sharp).norm() / 2


class Shift(Operator):
    def forward(self, x):
        return (2 * x + x.roll(3, -1)) / 3

    def adjoint(self, y):
        return (2 * y + y.roll(-3, -1)) / 3


@pytest.mark.parametrize("method", [td.TV, td.RRRL, td.Variational])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_users_terms_plug_in(method, mode):
    with mode():
        image = blurred(picture(), lopsided())
        result = method(data=Quartic(), penalty=Root(), weight=1e-3, iterations=30)(
            image, lopsided()
        )
    assert psnr(result, picture()) > psnr(image, picture()) + 2


def test_a_users_operator_plugs_in():
    assert psnr(td.deconvolve(Shift()(picture()), Shift(), "rl"), picture()) > 40
    assert psnr(td.deconvolve(Shift()(picture()), Shift(), "tv", weight=1e-4), picture()) > 40


@pytest.mark.parametrize("accelerate", [False, True])
def test_richardson_lucy_stops_near_its_best_step_at_each_noise(accelerate):
    sharp, errors = picture(96, 96), []
    images = torch.cat([blurred(sharp, shake(), noise) for noise in (0.03, 0.004)])

    def watch(_, image):
        errors.append(td.metrics.psnr(image, sharp.expand_as(image)))

    td.RL(iterations=80, accelerate=accelerate).solve(images, shake(), callback=watch)
    layer = td.RL(iterations=500, accelerate=accelerate, stop_at_noise=True)
    found = layer.solve(images, shake())
    assert 2 * found.iterations[0] < found.iterations[1] < 200
    scores = td.metrics.psnr(found.image, sharp.expand_as(images))
    assert (scores > torch.stack(errors).amax(0) - 0.7).all()


def test_damping_keeps_the_sky_calm_while_a_star_sharpens():
    sky, kernel = torch.full((1, 1, 48, 48), 200.0), td.psf.gaussian(1.3)
    sky[..., 10, 10] = 30000
    image = torch.poisson(blurred(sky, kernel))
    plain, damped = (td.deconvolve(image, kernel, "rl", iterations=150, damping=d) for d in (0, 3))
    close(plain, td.deconvolve(image, kernel, "rl", iterations=150), 1.0)
    assert damped[..., 24:44, 4:44].std() < plain[..., 24:44, 4:44].std() / 3
    assert damped.max() > 0.7 * plain.max() > 3 * image.max()


@pytest.mark.parametrize("level", [0.0, -2.0])
def test_damped_rl_leaves_an_empty_frame_finite(level):
    assert td.RL(damping=3.0)(torch.full((12, 14), level), lopsided()).isfinite().all()
