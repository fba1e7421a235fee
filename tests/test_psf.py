import math
import warnings

import numpy as np
import pytest
import torch
from scenes import blurred, close, lopsided, picture, shake
from scipy.special import j1

import torchdeblur as td
from torchdeblur import psf
from torchdeblur.operators import disk_kernel, gaussian_kernel, motion_kernel


def spot(shape, centre, sigma):
    axes = zip(np.indices(shape), centre, np.broadcast_to(sigma, len(shape)), strict=True)
    return np.exp(-sum(((x - c) / s) ** 2 for x, c, s in axes) / 2)


def distance(found, sigma):
    """The share of the light that lies elsewhere than in that Gaussian."""
    return float(abs(found - psf.gaussian(sigma, found.shape).numpy()).sum()) / 2


def test_a_gaussian_has_its_widths_and_its_turn():
    close(psf.gaussian(1.5, 8), gaussian_kernel(8, 1.5), 1e-7)
    volume = psf.gaussian((3, 1.2, 2)).numpy()
    offsets = np.indices(volume.shape) - np.array(volume.shape).reshape(3, 1, 1, 1) // 2
    np.testing.assert_allclose((volume * offsets**2).sum((1, 2, 3)) ** 0.5, (3, 1.2, 2), 0.001)
    close(psf.gaussian((1, 3), 9, angle=90), psf.gaussian((3, 1), 9), 1e-7)
    turned = psf.gaussian((1, 3), 9, angle=45)
    assert turned[2, 6] > 10 * turned[2, 2]


def test_moffats_profile_is_half_as_high_at_half_its_width():
    taps = psf.moffat((4, 6), 3.0, 21)
    close(torch.stack([taps[12, 10], taps[10, 13]]), taps[10, 10].expand(2) / 2, 1e-7)
    assert psf.moffat(3.0, 3.0, 201)[88:113, 88:113].sum() > 0.995
    assert psf.moffat(3.0, 3.0).shape[0] <= 25


def test_at_a_small_aperture_the_widefield_psf_is_airys():
    taps = psf.widefield(0.1, 0.5, 1.0, 0.1, 101).double()
    v = 2 * math.pi * 0.1 / 0.5 * 0.1 * np.arange(1, 51)
    close(taps[50, 51:] / taps[50, 50], torch.tensor((2 * j1(v) / v) ** 2), 0.003)
    along = psf.widefield(0.1, 0.5, 1.0, (10, 0.1, 0.1), (21, 3, 3))[10:, 1, 1]
    close(along / along[0], torch.sinc(torch.arange(11) * 10 * 0.1**2 / (2 * 0.5)) ** 2, 0.005)


def test_depth_in_another_medium_makes_it_lopsided_about_its_peak():
    def axis(**options):
        return psf.widefield(1.3, 0.52, 1.515, (0.2, 0.07, 0.07), (21, 9, 9), **options)[:, 4, 4]

    close(axis(depth=8), axis().flip(0), 1e-5)
    deep = axis(depth=8, sample_index=1.33)
    assert deep.argmax() == 10
    assert (deep - deep.flip(0)).abs().sum() > 0.15 * deep.sum()


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (lambda v: psf.gaussian(v[:3], 4, angle=v[3]), [1.0, 1.5, 2.0, 30.0]),
        (lambda v: psf.moffat((v[0], v[1]), v[2], 5), [2.0, 3.0, 2.5]),
        (
            lambda v: psf.widefield(*v[:3], v[3:6], (3, 3, 4), sample_index=v[6], depth=v[7]),
            [1.2, 0.5, 1.5, 0.3, 0.1, 0.11, 1.35, 2.0],
        ),
    ],
)
def test_the_models_have_right_gradients(model, values):
    values = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(model, values, atol=1e-4, rtol=1e-2)


def test_a_width_is_learnt_through_a_layer():
    sharp, sigma = picture(), torch.tensor(1.0, requires_grad=True)
    image = blurred(sharp, psf.gaussian(1.6), 0.001, "circular")
    layer = td.Wiener(weight=1e-4, boundary="circular")
    optimiser = torch.optim.Rprop([sigma], lr=0.1)
    for _ in range(25):
        optimiser.zero_grad()
        (layer(image, psf.gaussian(sigma, 15)) - sharp).square().mean().backward()
        optimiser.step()
    assert sigma.item() == pytest.approx(1.6, rel=0.02)


@pytest.mark.parametrize("sigma", [(1.4, 2.0), (2.5, 1.3, 1.3)])
def test_a_measured_psf_loses_its_offset_its_noise_and_its_shift(sigma):
    shape = (40, 45, 48)[-len(sigma) :]
    counts = 100 + 20000 * spot(shape, (17.3, 25.6, 20.5)[-len(sigma) :], sigma)
    counts[..., 3, 4] += 900
    found = psf.prepare(np.random.default_rng(0).poisson(counts).astype("u2"))
    assert distance(found, sigma) < 0.01
    assert max(found.shape) < 23


def test_a_psf_is_unwrapped_and_resampled_and_channels_stay_apart():
    taps = torch.stack([psf.gaussian(3.0, 40), psf.gaussian((2.0, 4.0), 40)])[None]
    found = psf.prepare(
        torch.fft.ifftshift(taps, (2, 3)), 15, pixel_size=1, image_pixel_size=(1, 2)
    )
    assert found.shape == (1, 2, 15, 15)
    assert distance(found[0, 0].numpy(), (3.0, 1.52)) < 0.005
    assert distance(found[0, 1].numpy(), (2.0, 2.02)) < 0.005


def test_stars_give_their_psf_among_hot_pixels_pairs_galaxies_and_saturation():
    random, shape = np.random.default_rng(0), (160, 160)
    places = 20 + 30 * np.indices((5, 5)).reshape(2, -1).T + random.random((25, 2))
    sky = sum(random.uniform(500, 3000) * spot(shape, place, (1.4, 1.8)) for place in places[3:])
    sky += 9e4 * spot(shape, places[0], (1.4, 1.8)) + 3000 * spot(shape, places[1], 3.5)
    sky += 3000 * spot(shape, places[5] + 4, (1.4, 1.8))
    sky = random.poisson(200 + sky).clip(0, 4095).astype("f4")
    sky[20, 80], sky[35, 35] = 4095, np.nan
    assert distance(psf.from_beads(sky), (1.4, 1.8)) < 0.015


def test_a_window_that_cuts_the_stars_off_gets_a_warning_and_is_never_advised():
    with pytest.warns(UserWarning, match="cuts the PSF off"):
        psf.from_beads(spot((50, 50), (25, 25), 3), 11)
    pair = spot((50, 50), (25, 20), 2) + spot((50, 50), (25, 30), 2)
    with pytest.raises(ValueError, match="under 31 but at least 13"):
        psf.from_beads(pair)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: psf.gaussian(-1), "sigma must be above 0"),
        (lambda: psf.gaussian((1, 2, 3, 4)), r"\(z, y, x\)"),
        (lambda: psf.gaussian("wide"), "sigma must be a number"),
        (lambda: psf.gaussian(1e7), "too large"),
        (lambda: psf.moffat(3, 1), "beta must be above 1"),
        (lambda: psf.widefield(1.4, 0.5, 1.33, 0.1), "na must be under"),
        (lambda: psf.widefield(1.4, 520, 1.515, 0.1), "one unit"),
        (lambda: psf.prepare(np.ones((9, 9))), "stands out"),
        (lambda: psf.prepare(psf.gaussian(1), pixel_size=2), "both"),
        (lambda: psf.from_beads(torch.rand(50, 50)), "no bead or star"),
        (lambda: td.deconvolve(picture(), psf=shake()), "kernel="),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


@pytest.mark.parametrize(
    ("taps", "cause"),
    [
        (torch.fft.ifftshift(psf.gaussian(1.8, 21)), "corner"),
        (psf.gaussian(1.8, 21) + 0.002, "offset"),
    ],
)
def test_a_psf_that_looks_wrong_gets_a_warning_and_a_remedy(taps, cause):
    with pytest.warns(UserWarning, match=f"{cause}.*psf.prepare"):
        td.deconvolve(picture(), taps, "rl", iterations=1)
    assert distance(psf.prepare(taps).numpy(), 1.8) < 0.002


def test_ordinary_kernels_get_no_warning():
    kernels = [shake(), lopsided(7, 8), torch.ones(9, 9), torch.eye(9), motion_kernel(9, 8.0, 45)]
    kernels += [disk_kernel(9, 4.5), psf.gaussian(3, 7), psf.moffat(4, 1.2, 15)]
    with warnings.catch_warnings(action="error"):
        for kernel in kernels:
            td.deconvolve(picture(), kernel, "rl", iterations=1)
