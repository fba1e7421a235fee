"""One route: a name, a module and the command give the same numbers, from one conversion."""

import sys

import numpy as np
import pytest
import torch
from scenes import blurred, close, every_estimator, every_method, lopsided, picture, shake

import torchdeblur as td
from torchdeblur.blind import ESTIMATORS
from torchdeblur.camera.observation import observe
from torchdeblur.cli import main
from torchdeblur.core.images import as_batch
from torchdeblur.nonblind import METHODS
from torchdeblur.operators import gaussian_kernel


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(image, *flags, **arrays):
        for name, array in {"in": image, **arrays}.items():
            np.save(name, array)
        assert main(["in.npy", "-o", "out.npy", *flags]) == 0
        return np.load("out.npy")

    return run


def photo(side=40):
    image = blurred(picture(side, side + 4, "astronaut"), shake(5), 0.003)
    return image[0].movedim(0, -1).numpy()


@every_method
@pytest.mark.parametrize("sky", [0.0, 0.3])
def test_a_methods_name_module_and_command_agree(method, sky, command):
    image, kernel = photo() - sky, lopsided().numpy()
    named = td.deconvolve(image, kernel, method, iterations=4)
    close(METHODS[method](iterations=4)(image, kernel), named)
    flags = "--kernel", "k.npy", "--method", method, "--option", "iterations=4"
    close(command(image, *flags, k=kernel), named, 0)


@every_estimator
def test_an_estimators_name_module_and_command_agree(estimator, command):
    image, module = photo(), ESTIMATORS[estimator](iterations=2)
    named = td.estimate_kernel(image, 7, estimator, iterations=2)
    result = td.deblur(image, 7, module)
    flags = "--kernel-size", "7", "--estimator", estimator, "--estimator-option", "iterations=2"
    close(command(image, *flags, "--save-kernel", "k.npy"), result.image, 0)
    for kernel in module(image, 7), result.kernel, np.load("k.npy"):
        close(kernel, named, 0)


def test_a_pattern_is_pinned_by_name_module_and_command(command):
    pattern, known = (x.numpy() for x in td.qr_pattern(1, 2))
    image = blurred(torch.tensor(pattern)[None, None], shake(5), 0.01)[0, 0].numpy()
    module = td.MEM()
    named, built = (
        td.deblur(image, 5, method=m, pattern=pattern, known=known) for m in ("mem", module)
    )
    assert np.array_equal(named.image[known], pattern[known])
    close(built.image, named.image, 0)
    close(command(image, "--qr", "1", "2", "--kernel-size", "5", "--method", "mem"), named.image, 0)
    assert module.pattern is None


@pytest.mark.parametrize("count", [None, 3])
def test_deblur_converts_and_measures_each_image_once(count):
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code))
    try:
        td.deblur(photo() if count is None else [photo(40 + n) for n in range(count)])
    finally:
        sys.setprofile(None)
    assert calls.count(as_batch.__code__) == calls.count(observe.__code__) == (count or 1)


def star_without_its_sky():
    star, psf = torch.zeros(1, 1, 64, 64), gaussian_kernel(13, 2.0)
    star[..., 30, 33] = 1e5
    return blurred(star, psf, 30.0), psf


@pytest.mark.parametrize("method", ["rl", "rrrl"])
def test_negative_data_gain_no_light(method):
    image, psf = star_without_its_sky()
    options = {"robust": False} if method == "rrrl" else {}
    result = td.deconvolve(image, psf, method, iterations=30, **options)
    assert float(result.sum() / image.sum()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("white", [None, 1.0])
def test_white_moves_with_the_lift(white):
    image = blurred(picture(), lopsided(), 0.01)
    image = image - image.min()
    upper, lower = (
        td.RRRL(iterations=5, data_range=white and white - sky)(image - sky, lopsided()) + sky
        for sky in (0.0, 0.6)
    )
    close(upper, lower)


def test_the_lift_joins_a_background_and_the_result_stays_positive():
    image, psf = star_without_its_sky()
    result = td.deconvolve(image + 40, psf, "rl", background=40.0, iterations=200)
    assert result.min() >= 0
    assert float(result[..., 24:37, 27:40].sum()) == pytest.approx(1e5, rel=0.03)
