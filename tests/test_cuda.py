"""A GPU gives what a CPU gives. Without one these tests skip."""

from concurrent.futures import ThreadPoolExecutor

import codes
import numpy as np
import pytest
import torch
from PIL import Image
from scenes import blurred, close, every_estimator, every_method, picture, psnr, shake
from test_layers import LAYERS, call, every_layer, images, some_operators
from test_program import QUICK, photograph, small
from test_regions import shot

import torchdeblur as td
from torchdeblur.cli import main
from torchdeblur.core import graphs
from torchdeblur.operators import Blur, Downsample, SpaceVariantBlur, gaussian_kernel

GPU = "cuda"
pytestmark = [pytest.mark.cuda, pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")]


def agreement(work, *inputs):
    """In decibels, against the CPU."""
    cpu, gpu = (work(*(x.to(device) for x in inputs)) for device in ("cpu", GPU))
    assert gpu.device.type == GPU
    return -10 * float(((gpu.cpu() - cpu) / cpu.max()).square().mean().log10())


def stars(psf, shape):
    light = (torch.rand(1, 1, *shape) < 2e-3) * (500 + 3000 * torch.rand(shape)) + 5
    return torch.poisson(Blur(psf, shape, "circular")(light))


@every_layer
def test_results_and_gradients(name):
    outcomes = []
    for device in "cpu", GPU:
        image = images().double().to(device).requires_grad_()
        result = call(LAYERS[name]().to(device), image)
        outcomes.append(
            [x.cpu() for x in (result, *torch.autograd.grad(result.square().sum(), image))]
        )
    close(*outcomes, 1e-5)


def test_operators():
    for cpu, gpu in zip(some_operators("cpu"), some_operators(GPU), strict=True):
        close(gpu.adjoint(gpu(images().to(GPU))).cpu(), cpu.adjoint(cpu(images())))


@every_method
def test_every_method_in_single_precision(method):
    image = blurred(picture(136, 144, "astronaut"), shake(), 0.01)
    assert agreement(lambda *given: td.deconvolve(*given, method), image, shake()) > 55


@every_estimator
def test_every_estimator_in_single_precision(estimator):
    cpu, gpu = (td.estimate_kernel(small(1).to(device), 13, estimator) for device in ("cpu", GPU))
    assert td.metrics.kernel_similarity(gpu.cpu(), cpu) > 0.95


def test_a_photograph_with_roll_and_lights():
    cpu, gpu = (td.deblur(photograph().double().to(device)) for device in ("cpu", GPU))
    assert gpu.field is not None
    assert psnr(gpu.image.cpu(), cpu.image) > 40


def test_a_long_blur_is_found():
    kernel = shake(131)
    found = td.deblur(blurred(picture(800, 800), kernel, 0.005).to(GPU)).kernel
    assert td.metrics.kernel_similarity(found.cpu(), kernel) > 0.5


def test_a_sharp_picture_stays_to_the_bit():
    sharp = picture(300, 300, "astronaut").to(GPU)
    assert torch.equal(td.deblur(sharp).image, sharp)


def test_a_moving_subject():
    image = shot(0, subject=12).blurred
    blur = td.deblur(image).blur
    assert agreement(lambda x: td.deconvolve(x, blur.to(x.device)), image) > 50


def test_a_field_in_tiles():
    field = torch.stack([shake(9, seed) for seed in range(4)]).view(2, 2, 9, 9)
    image = SpaceVariantBlur(field, (300, 320), "replicate")(picture(300, 320, "astronaut"))

    def work(image, field):
        return td.deconvolve(image, SpaceVariantBlur(field, (300, 320)), "tv", memory=2e7)

    assert agreement(work, image, field) > 55


@pytest.mark.parametrize("method", ["tv", "learned"])
def test_super_resolution(method):
    def work(sharp):
        operator = Downsample(2) @ Blur(gaussian_kernel(9, 1.4).to(sharp), (96, 96), "circular")
        return td.deconvolve(operator(sharp), operator, method)

    assert agreement(work, picture(96, 96, "astronaut")) > 55


def test_a_burst():
    assert agreement(lambda x: td.deblur(x, burst=True).image, small(3).double()) > 40


@pytest.mark.parametrize("shape", [(128, 128), (24, 64, 64)])
def test_measurements(shape):
    psf = td.psf.gaussian([1.5] * len(shape))
    counts = stars(psf, shape)
    assert agreement(lambda *given: td.deconvolve(*given, ndim=len(shape)), counts, psf) > 55


def test_psfs_from_stars():
    frame = stars(td.psf.moffat(3.5), (96, 96))[0, 0]
    assert agreement(lambda x: td.psf.from_beads(x, size=15), frame) > 55
    assert agreement(lambda x: td.psf.fit(x, td.psf.moffat, fwhm=2.5).psf, frame) > 45


@pytest.mark.parametrize("kind", ["ean", "qr"])
def test_barcodes(kind):
    text, photo = codes.unreadable(kind, 1)
    assert td.barcodes.restore(torch.tensor(photo, device=GPU)).text == text


def test_the_simulator_and_the_metrics():
    shot = td.transforms.RandomCamera(subject=5, defocus=2).shoot(picture(96, 96).to(GPU))
    assert agreement(td.metrics.ssim, shot.blurred, shot.sharp) > 60


@pytest.mark.parametrize("layer", [td.Learned, td.Wiener, td.RL])
def test_a_layer_keeps_its_precision_under_autocast(layer):
    image, kernel = small(2).to(GPU).requires_grad_(), shake().to(GPU)
    plain = layer()(image, kernel)
    with torch.autocast(GPU):
        result = layer()(image, kernel)
    close(result, plain, 1e-3)
    assert torch.autograd.grad(result.square().sum(), image)[0].isfinite().all()


def test_graphs_replay_the_same_rounds(monkeypatch):
    batches = small(4).double().to(GPU).chunk(2)
    monkeypatch.setenv("TORCHDEBLUR_GRAPHS", "0")
    plain = list(map(QUICK, batches))
    monkeypatch.setenv("TORCHDEBLUR_GRAPHS", "1")
    with ThreadPoolExecutor(2) as threads:
        close(list(threads.map(QUICK, 4 * batches)), 4 * plain, 1e-6)
    plans = torch.backends.cuda.cufft_plan_cache
    most, plans.max_size = plans.max_size, 4
    try:
        close(list(map(QUICK, batches)), plain, 1e-6)
    finally:
        plans.max_size = most
    assert not graphs._graphs


def test_deterministic_algorithms_repeat_a_result(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (td.deblur(photograph().to(GPU)).image for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first, second)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    sharp = [picture(270 + 20 * n, 300, "astronaut") for n in range(3)]
    for n, own in enumerate(sharp):
        pixels = 255 * blurred(own, shake(13, n), 0.004)[0].clamp(0, 1).permute(1, 2, 0)
        Image.fromarray(pixels.round().byte().numpy()).save(f"in/{n}.png")
    assert main(["in", "-o", "out", "--device", GPU, "--report", "report.html"]) == 0
    for n, own in enumerate(sharp):
        before, after = (
            torch.tensor(np.array(Image.open(f"{folder}/{n}.png"))).permute(2, 0, 1) / 255
            for folder in ("in", "out")
        )
        errors = [td.metrics.aligned_mse(x, own[0]) for x in (before, after)]
        assert errors[1] < errors[0] / 2
