"""Ordinary inputs that break other deconvolution tools."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scenes import blurred, close, every_method, lopsided, picture, psnr
from torch.utils._python_dispatch import TorchDispatchMode

import torchdeblur as td
from torchdeblur.nonblind import METHODS

L_SHAPE = torch.tensor([[2.0, 0, 0], [1, 0, 0], [1, 1, 1]]) / 6


@every_method
def test_a_constant_stays_constant_up_to_the_edge(method):
    image = torch.full((30, 33), 0.5)
    close(td.deconvolve(image, lopsided(7, 6), method), image, 1e-3)


@every_method
def test_units_are_kept(method):
    image = (1000 + 59000 * blurred(picture(), lopsided())[0, 0]).round()
    expected = td.deconvolve(image / 65535, lopsided(), method)
    for integers in (image.to(torch.uint16), image.numpy().astype(">u2")):
        result = td.deconvolve(integers, lopsided(), method)
        assert type(result) is type(integers)
        assert torch.as_tensor(result).dtype == torch.float32
        assert psnr(torch.as_tensor(result) / 65535, expected) > 55
    assert psnr(td.deconvolve(image / 65.535, lopsided(), method) / 1000, expected) > 55


@every_method
@pytest.mark.parametrize("shape", [(45, 45), (44, 45), (3, 17, 19), (2, 1, 13, 31), (1, 9), (2, 3)])
def test_the_shape_comes_back(method, shape):
    result = td.deconvolve(torch.rand(shape), lopsided(), method, iterations=2)
    assert result.shape == shape
    assert result.isfinite().all()


def test_numpy_colour_is_channels_last_and_may_be_a_reversed_view():
    image = picture(name="astronaut")[0]
    array = image.flip(1).movedim(0, -1).numpy()[::-1]
    close(
        torch.from_numpy(td.deconvolve(array, lopsided().numpy())).movedim(-1, 0),
        td.deconvolve(image, lopsided()),
    )


@every_method
@pytest.mark.parametrize("kernel", [lopsided(4, 4), L_SHAPE])
def test_a_point_returns_to_its_pixel(method, kernel):
    point = torch.zeros(1, 1, 21, 24)
    point[..., 9, 13] = 1
    assert td.deconvolve(blurred(point, kernel), kernel, method).argmax() == point.argmax()


@every_method
def test_a_kernels_sum_type_and_border_do_not_matter(method):
    taps = (lopsided() * 255).round()
    image = blurred(picture(), lopsided(), 0.01)
    expected = td.deconvolve(image, taps / taps.sum(), method, iterations=5)
    for kernel in (taps, taps.byte(), F.pad(taps, (9, 9, 30, 30))):
        close(td.deconvolve(image, kernel, method, iterations=5), expected)


@pytest.mark.filterwarnings("error")
def test_a_trace_below_zero_in_a_measured_psf_gets_no_warning():
    kernel = F.pad(lopsided(), (1, 1), value=-1e-6)
    close(td.deconvolve(picture(), kernel, "rl"), td.deconvolve(picture(), kernel.relu(), "rl"))


def test_an_array_with_many_bands_first_gets_a_warning():
    with pytest.warns(UserWarning, match="taken to have 30 channels"):
        td.deconvolve(np.ones((5, 30, 30)), L_SHAPE, "rl", iterations=1)


@every_method
def test_slightly_negative_taps_work(method, recwarn):
    kernel = lopsided()
    image = blurred(picture(), kernel, 0.003)
    kernel.view(-1)[kernel.argmin()] = -1e-3
    assert psnr(td.deconvolve(image, kernel, method), picture()) > psnr(image, picture())
    assert (
        any("negative values" in str(w.message) for w in recwarn)
        == METHODS[method].needs_positive_kernel
    )


@every_method
def test_a_kernel_larger_than_the_image_works_or_names_both_sizes(method):
    image, kernel = torch.rand(9, 10), lopsided(12, 13)
    assert td.deconvolve(image, kernel, method, iterations=3).isfinite().all()
    with pytest.raises(ValueError, match=r"\(12, 13\).*\(9, 10\)"):
        td.deconvolve(image, kernel, method, boundary="circular")


@every_method
@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (torch.zeros(3, 3), "all zeros"),
        (torch.full((3, 3), torch.nan), "NaN"),
        (torch.ones(3, 3, dtype=torch.complex64), "complex"),
        (torch.ones(3, 3, 3), r"ndim=3.*\(B, 1, h, w\)"),
        (torch.ones(2, 1, 3, 3), "does not fit 1 image"),
        (None, "deblur"),
    ],
)
def test_a_bad_kernel_is_explained(method, kernel, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        td.deconvolve(picture(), kernel, method)


@every_method
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_non_finite_pixels_need_a_mask(method, bad):
    images = blurred(picture(), lopsided(), 0.003).repeat(2, 1, 1, 1)
    images[1, 0, 10:13, 20:22] = bad
    with pytest.raises(ValueError, match=r"image 1 .*`mask`"):
        td.deconvolve(images, lopsided(), method)
    result = td.deconvolve(images, lopsided(), method, mask=images.isfinite())
    assert psnr(result[1], result[0]) > 33


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (torch.rand(20, 22, 3), {}, r"\(C, H, W\)"),
        (np.ones((3, 20, 22)), {}, r"\(H, W, C\)"),
        (torch.rand(0, 5), {}, "shape"),
        ("photo.png", {}, "tensor or a NumPy array"),
        (picture(), {"method": "tvv"}, "choose from.*auto.*tv"),
        (picture(), {"method": "tv", "wieght": 1}, "wieght.*iterations.*weight"),
        (picture(), {"boundary": "wrap"}, "circular"),
        (picture(), {"method": "tv", "weight": -1}, "weight must be"),
        (picture(), {"method": "tv", "weight": torch.ones(3)}, "3 values for 1 image"),
        (picture(), {"iterations": 2.5}, "whole number"),
        (picture(), {"method": td.TV(), "weight": 1}, "already built"),
        (picture(), {"mask": torch.ones(5, 5)}, "mask has shape"),
    ],
)
def test_a_bad_call_is_explained(image, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        td.deconvolve(image, lopsided(), **options)


class LiveTensors(TorchDispatchMode):
    """Finds the most tensors that were alive at one time."""

    def __init__(self):
        super().__init__()
        self.alive, self.most = torch.utils.weak.WeakIdKeyDictionary(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.alive[result] = True
            self.most = max(self.most, len(self.alive))
        return result


@every_method
def test_more_iterations_take_no_more_memory(method):
    def most(iterations):
        with LiveTensors() as live:
            td.deconvolve(picture(12, 14), lopsided(), method, iterations=iterations, tolerance=0)
        return live.most

    # A leak would hold at least one tensor an iteration. A longer line search holds a few in all.
    assert most(34) < most(4) + 15
