"""What the default does with the data of microscopes and telescopes."""

import instruments
import measurements
import numpy as np
import pytest
import torch
from instruments import GAIN, OFFSET, READ_NOISE
from scenes import blurred, close, picture, psnr, shake
from scipy import ndimage, signal

import torchdeblur as td
from torchdeblur.operators import disk_kernel, motion_kernel

PSF = td.psf.moffat(3.5, 3.0, 21).numpy()


def stars(seed=0, flux=4e4, sky=300.0, side=90):
    """Nine of them, 30 px apart."""
    scene = np.zeros((side, side))
    scene[15::30, 15::30] = flux
    light = signal.fftconvolve(scene, PSF, "same").clip(0) + sky
    return np.random.default_rng(seed).poisson(light).astype("f4")


def texture(side=96, seed=0):
    grain = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), 1.5)
    return (1000 + 250 * grain / grain.std()).clip(50)


def photon_counts(scene, seed=0):
    return np.random.default_rng(seed).poisson(ndimage.convolve(scene, PSF)).astype("f4")


@pytest.mark.parametrize("seed", range(2))
def test_a_dim_part_does_not_break_up_under_the_steps_that_a_bright_one_needs(seed):
    scene = np.full((96, 144), 100.0)
    scene[:, :48] += 100 * texture(96, seed)[:, :48]
    scene[16:80, 72:128] += 200
    scene = ndimage.gaussian_filter(scene, (1, 1))
    seen, dim = photon_counts(scene, seed), np.s_[24:72, 80:120]
    errors = [np.std(x[dim] - scene[dim]) for x in (td.deconvolve(seen, PSF), seen)]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "kind",
    [
        ("confocal", "filaments", "dim"),
        ("confocal", "tissue", "fair"),
        ("telescope", "stars", "fair"),
    ],
)
def test_it_beats_plain_rl_at_its_best_step_and_keeps_the_light(kind, seed):
    case = instruments.simulated(*kind, seed, (80, 80) if "stars" in kind else (16, 40, 40))
    image = td.deconvolve(case.seen, case.psf, ndim=case.psf.ndim) - OFFSET
    assert measurements.decibels(image, case.truth) > measurements.best_rl(case, "cpu")
    assert image.sum() == pytest.approx((case.seen - OFFSET).sum(), rel=0.01)


@pytest.mark.parametrize("seed", [2, 4])
def test_faint_stars_among_galaxies_are_given_the_steps_to_gather(seed):
    case = instruments.simulated("telescope", "galaxies", "dim", seed)
    image = td.deconvolve(case.seen, case.psf) - OFFSET
    assert measurements.decibels(image, case.truth) > measurements.best_rl(case, "cpu") + 3


@pytest.mark.parametrize("seed", range(2))
def test_stars_keep_their_flux_and_place_and_dig_no_ring_in_a_sloping_sky(seed):
    sky = 300 + 2.0 * np.arange(90)
    above = td.deconvolve(stars(seed, sky=sky), PSF) - sky
    cells = above.reshape(3, 30, 3, 30).swapaxes(1, 2).reshape(9, 30, 30)[:, 7:24, 7:24]
    np.testing.assert_allclose(cells.sum((1, 2)), 4e4, rtol=0.05)
    np.testing.assert_allclose([ndimage.center_of_mass(x[4:-4, 4:-4]) for x in cells], 4, atol=0.1)
    assert above.min() > -3 * 300**0.5
    assert cells.max() > 0.5 * 4e4


def test_the_gain_is_measured_and_the_reported_camera_repeats_the_result():
    random = np.random.default_rng(0)
    scene = texture(160) * np.geomspace(0.01, 1, 160)
    image = GAIN * photon_counts(scene) + random.normal(OFFSET, READ_NOISE, scene.shape)
    solution = td.Auto().solve(image, PSF)
    assert float(solution.camera.gain) == pytest.approx(GAIN, rel=0.15)
    again = td.Auto().solve(image, PSF, camera=solution.camera)
    np.testing.assert_allclose(again.image, solution.image, rtol=1e-4)


@pytest.mark.parametrize("offset", [0, 100])
def test_no_light_is_negative(offset):
    image = stars(sky=0.0) + np.random.default_rng(0).normal(offset, 5, (90, 90))
    camera = td.Camera(offset=offset) if offset else None
    assert td.deconvolve(image, PSF, camera=camera).min() > offset - 0.5


def test_saturated_stars_are_rebuilt_from_their_wings():
    image = stars(flux=4e5).clip(max=9000)
    assert (image - 300).sum() < 0.85 * 9 * 4e5
    assert (td.deconvolve(image, PSF) - 300).sum() == pytest.approx(9 * 4e5, rel=0.05)


def test_the_end_planes_of_a_thick_sample_keep_their_level():
    case = instruments.simulated("light sheet", "tissue", "fair", 3, (16, 48, 48))
    image = td.deconvolve(case.seen, case.psf, ndim=3) - OFFSET
    np.testing.assert_allclose(image.mean((1, 2)), case.truth.mean((1, 2)), rtol=0.1)


def test_a_body_whose_haze_is_weaker_than_the_psfs_digs_no_moat():
    scene, lens = np.full((12, 120, 40), 300.0), instruments.widefield((13, 25, 25))
    scene[3:9, 12:42, 8:32] = 5000
    light = ndimage.convolve(scene, (core := lens[3:-3, 6:-6, 6:-6]) / core.sum())
    seen = np.random.default_rng(0).poisson(light).astype("f4")
    restored = td.deconvolve(seen, lens, ndim=3, iterations=20, tolerance=0)
    assert restored[6, 44:54, 12:28].mean() > 0.85 * restored[6, 90:].mean()


@pytest.mark.parametrize("method", [td.Auto, td.Learned])
def test_a_module_takes_a_psf_in_counts(method):
    seen, module = stars(side=60), method(iterations=3)
    np.testing.assert_allclose(1000 * module(seen, 1000 * PSF), module(seen, PSF), rtol=1e-4)


def test_smoothed_noise_is_read_at_its_level_in_large_bins():
    noise = ndimage.uniform_filter(np.random.default_rng(0).normal(0, 10, (256, 256)), 2)
    camera = td.Auto(iterations=1).solve(noise, PSF, camera=td.Camera(gain=0)).camera
    assert 8 < camera.noise < 12


def test_noise_that_resampling_has_smoothed_is_not_taken_for_stars():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 10, (128, 128)), 0.7)
    assert td.deconvolve(noise + 100, td.psf.gaussian(1.2)).std() < noise.std()


@pytest.mark.parametrize("method", ["auto", "rl"])
def test_a_target_leaves_stars_that_wide(method):
    options = {"background": 300, "accelerate": True, "iterations": 80} if method == "rl" else {}
    star = td.deconvolve(stars(flux=4e5), PSF, method, target=1.2, **options)[41:50, 41:50]
    assert np.corrcoef(star.ravel(), td.psf.gaussian(1.2, 9).ravel())[0, 1] > 0.995
    with pytest.raises(ValueError, match="target must be"):
        td.deconvolve(stars(), PSF, method, target=(1, 1, 1))


def test_a_field_takes_a_target_and_a_mask():
    field = td.operators.SpaceVariantBlur(np.stack([[PSF, td.psf.moffat(3.6, 3.0, 21)]]), (90, 90))
    image, good = stars(flux=4e5), np.ones((90, 90), bool)
    image[30, 28:33], good[30, 28:33] = 6e4, False
    result = td.deconvolve(image, field, mask=good, target=1.2)
    assert np.corrcoef(result[41:50, 41:50].ravel(), td.psf.gaussian(1.2, 9).ravel())[0, 1] > 0.99
    assert result[27:34, 25:36].max() < 400


def test_a_sharper_back_projector_needs_far_fewer_steps():
    case = instruments.simulated("widefield", "filaments", "bright", 1, (16, 40, 40))
    plain, quick = (
        td.deconvolve(case.seen - OFFSET, case.psf, "rl", ndim=3, **options)
        for options in (
            {"iterations": 40},
            {"iterations": 5, "accelerate": True, "unmatched": True},
        )
    )
    assert measurements.decibels(quick, case.truth) > measurements.decibels(plain, case.truth)


def test_a_background_does_not_slow_faint_spots():
    image = stars(flux=1500, sky=0.0) + np.random.default_rng(0).normal(0, 2, (90, 90))
    given, subtracted = (td.deconvolve(image + b, PSF, "rl", background=b) for b in (1000, 0))
    assert given[15::30, 15::30].mean() > 0.9 * subtracted[15::30, 15::30].mean()


def prior_of(image, kernel, **options):
    camera = options.pop("camera", None)
    solution = td.Auto(**{"iterations": 2} | options).solve(image, kernel, camera=camera)
    return solution.prior[0], float(solution.camera.gamma)


@pytest.mark.parametrize(
    "kernel",
    [
        PSF,
        td.psf.gaussian((1.2, 2.0), angle=30),
        td.psf.widefield(1.4, 0.52, 1.515, 0.05),
        td.psf.pupil(1.2, 0.52, 1.33, 0.08, 31, zernike={7: 0.08}, spherical=0.08, obscuration=0.3),
    ],
)
def test_without_evidence_data_are_linear_measurements(kernel):
    dyes = np.dstack([texture(seed=n) for n in range(3)])
    for image in texture(), texture().astype("u2"), dyes, np.dstack([texture()] * 3), stars():
        assert prior_of(image, kernel) == ("adaptive-rl", 1)


def test_colours_a_cameras_blur_or_a_word_make_a_photograph():
    grey, colour = picture(80, 80), picture(80, 80, "astronaut")
    for kernel in shake(), motion_kernel(11, 9.0, 20.0), disk_kernel(11, 4.0):
        assert prior_of(blurred(grey, kernel), kernel)[0] == "learned"
    assert prior_of(stars(), shake())[0] == "adaptive-rl"
    assert prior_of(colour, PSF)[0] == "learned"
    assert prior_of(grey, PSF, camera=td.Camera(photograph=True))[0] == "learned"
    assert prior_of(grey, PSF, camera=td.Camera(gamma=2.0)) == ("learned", 2)
    assert prior_of(colour, shake(), camera=td.Camera(photograph=False)) == ("adaptive-rl", 1)


def test_only_its_own_options_switch_the_prior():
    options = {"iterations": 50}, {"tolerance": 1e-3}, {"learned": False}, {"weight": 0.01}
    priors = [prior_of(picture(64, 64), shake(), **own)[0] for own in options]
    assert priors == ["learned", "learned", "tv", "tv"]


def test_a_photograph_and_a_measurement_share_a_batch():
    images = torch.stack([picture(90, 90)[0], torch.from_numpy(stars())[None]]).double()
    solution = td.Auto().solve(images, shake())
    assert solution.prior == ["learned", "adaptive-rl"]
    for image, together in zip(images, solution.image, strict=True):
        close(td.Auto()(image, shake()), together, 1e-5)


def test_tiles_share_the_ground_and_the_stop():
    image = torch.from_numpy(photon_counts(texture(520)))
    whole, tiled = (td.deconvolve(image, PSF, memory=memory) / 1000 for memory in (None, 1e7))
    assert 50 < psnr(tiled, whole) < 150


@pytest.mark.parametrize("method", ["auto", "rl", "tv"])
def test_fluxes_may_be_tiny(method):
    expected = td.deconvolve(stars(), PSF, method, iterations=5)
    tiny = td.deconvolve(stars() * np.float32(1e-25), PSF, method, iterations=5)
    np.testing.assert_allclose(tiny.astype(float) * 1e25, expected, atol=1e-3 * expected.max())
