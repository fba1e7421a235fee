"""The models of sectioning microscopes and of aberrations, their fit, and fields from stars."""

from functools import partial

import numpy as np
import pytest
import torch
from scenes import close
from scipy import ndimage, signal

import torchdeblur as td
from torchdeblur import psf
from torchdeblur.cli import main
from torchdeblur.psf.aberrations import _zernike

OPTICS, VOXEL = (1.2, 0.52, 1.33), (0.25, 0.1, 0.1)


def likeness(a, b):
    return float((a * b).sum() / (a.norm() * b.norm()))


def test_a_closed_pinhole_squares_the_psf_and_an_open_one_leaves_the_laser_alone():
    grid = (0.2, 0.03, 0.03), (9, 25, 25)
    lens = psf.widefield(*OPTICS, *grid)
    closed, wide = (psf.confocal(*OPTICS, *grid, pinhole=p, excitation=0.52) for p in (0.05, 8))
    assert likeness(closed, lens**2) > 0.999
    assert likeness(wide, lens) > 0.998


@pytest.mark.parametrize("size", [(8, 10, 12), (9, 11, 11), None])
@pytest.mark.parametrize("model", [psf.confocal, psf.pupil, partial(psf.light_sheet, thickness=1)])
def test_a_model_sums_to_one_and_peaks_at_its_centre(model, size):
    taps = model(*OPTICS, VOXEL, size)
    assert float(taps.sum()) == pytest.approx(1)
    assert np.unravel_index(int(taps.argmax()), taps.shape) == tuple(
        n // 2 for n in size or taps.shape
    )


def test_each_plane_of_a_light_sheet_has_the_sheets_light():
    light = psf.light_sheet(0.6, 0.52, 1.33, (0.5, 0.2, 0.2), (9, 81, 81), thickness=2.0).sum(
        (1, 2)
    )
    close(light[[2, 6]] / light[4], torch.full((2,), 0.5), 0.01)


def test_a_perfect_pupil_is_the_vector_model_at_a_small_aperture():
    given = 0.3, 0.52, 1.0, (2.0, 0.3, 0.3), (9, 31, 31)
    assert likeness(psf.pupil(*given), psf.widefield(*given)) > 0.9995


def test_the_polynomials_are_orthonormal_and_in_nolls_order():
    places = torch.linspace(-1, 1, 501, dtype=torch.float64)
    radii, angles = places[:, None].hypot(places), places[:, None].atan2(places)
    radii, angles = radii[radii <= 1], angles[radii <= 1]
    terms = torch.stack([_zernike(j, radii, angles) for j in range(1, 38)])
    close(terms @ terms.T / len(radii), torch.eye(37).double(), 0.02)
    close(terms[6], 8**0.5 * (3 * radii**3 - 2 * radii) * angles.sin(), 1e-9)
    close(terms[10], 5**0.5 * (6 * radii**4 - 6 * radii**2 + 1), 1e-9)


def test_the_strehl_ratio_is_marechals():
    perfect, aberrated = (psf.pupil(0.1, 0.5, 1, 0.4, 161, zernike={5: w}) for w in (0, 0.05))
    strehl = float(aberrated.max() / perfect.max())
    assert strehl == pytest.approx(np.exp(-((2 * np.pi * 0.05) ** 2)), rel=0.01)


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        (psf.confocal, "pinhole", 0.83),
        (psf.light_sheet, "thickness", 1.0),
        (psf.pupil, "zernike", [0.0, 0.0, 0.0, 0.1, 0.05]),
    ],
)
def test_the_models_are_differentiable(model, name, value):
    given = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (1.13, value)]

    def drawn(na, own):
        return model(na, 0.52, 1.33, VOXEL, (3, 5, 5), **{name: own})

    assert torch.autograd.gradcheck(drawn, given, fast_mode=True, atol=1e-4)


def photographed(kind, shape, kernel, seed):
    random, scene = np.random.default_rng(seed), np.zeros(shape)
    for _ in range(8 if kind == "filaments" else 30):
        turns = ndimage.gaussian_filter1d(random.normal(size=(300, len(shape))), 50, 0)
        path = (turns / np.linalg.norm(turns, axis=1, keepdims=True) / 4).cumsum(0)
        path = random.random(len(shape)) * shape + path * (kind == "filaments")
        np.add.at(scene, tuple((path.astype(int) % shape).T), random.uniform(0.3, 1))
    light = signal.fftconvolve(scene, kernel, "same").clip(0)
    return (random.poisson(1000 * light / light.max() + 10) + 100).astype("f4")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["spots", "filaments"])
def test_a_width_is_found(kind, seed):
    image = photographed(kind, (96, 96), psf.gaussian(1.5 + seed), seed)
    assert psf.fit(image, psf.gaussian).parameters["sigma"] == pytest.approx(1.5 + seed, rel=0.1)


@pytest.mark.parametrize(("kind", "waves"), [("spots", 0.1), ("filaments", -0.12)])
def test_a_spherical_aberration_is_found_with_its_sign(kind, waves):
    model = partial(psf.pupil, *OPTICS, VOXEL, (13, 17, 17))
    found = psf.fit(photographed(kind, (20, 40, 40), model(spherical=waves), 0), model, spherical=0)
    assert found.parameters["spherical"] == pytest.approx(waves, rel=0.1)
    np.testing.assert_allclose(found.psf, model(**found.parameters))


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_needs_parameters_and_something_to_see(seed):
    noise = np.random.default_rng(seed).normal(100, 3, (64, 64))
    with pytest.raises(ValueError, match="nothing in the image stands out"):
        psf.fit(noise, psf.gaussian)
    with pytest.raises(ValueError, match=r"name the parameters.*spherical"):
        psf.fit(noise, partial(psf.pupil, *OPTICS, 0.1))


def test_stars_give_a_field_that_follows_their_width(tmp_path):
    random, (y, x) = np.random.default_rng(0), np.mgrid[:150, :180]
    light = np.full(y.shape, 100.0)
    for place in np.ndindex(5, 6):
        row, column = 30 * np.array(place) + 15 + random.uniform(-2, 2, 2)
        sigma = 1.2 + column / 180
        light += 3e4 / sigma**2 * np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * sigma**2))
    image = random.poisson(light).astype("f4")
    field = psf.field_from_stars(image, 17, cells=(2, 3))
    for column in range(3):
        expected = psf.gaussian(1.2 + (column + 0.5) / 3, 17)
        assert likeness(torch.from_numpy(field[1, column]), expected) > 0.998

    np.save(source := tmp_path / "in.npy", image)
    flags = ["--psf", f"field:{source}", "--kernel-size", "17", "--option", "iterations=10"]
    assert main([str(source), "-o", str(tmp_path / "out.npy"), *flags]) == 0
    blur = td.operators.SpaceVariantBlur(psf.field_from_stars(image, 17), image.shape)
    expected = td.deconvolve(image, blur, iterations=10)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, rtol=1e-3)
    with pytest.raises(ValueError, match="needs 9 stars"):
        psf.field_from_stars(image[:60, :90], 17)
