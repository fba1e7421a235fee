"""Pictures, kernels and the lists of methods that the tests share."""

from functools import cache

import pytest
import skimage.data
import torch
import torch.nn.functional as F

import torchdeblur as td
from torchdeblur.blind import ESTIMATORS
from torchdeblur.nonblind import METHODS
from torchdeblur.operators import Blur, shake_kernel

# A method meets the laws by being registered.
every_method = pytest.mark.parametrize("method", list(METHODS))
every_estimator = pytest.mark.parametrize("estimator", [e for e in ESTIMATORS if e != "symbology"])
recent_torch = pytest.mark.skipif(
    torch.__version__ < (2, 14),
    reason="torch 2.6 can neither trace a dataclass nor fake CUDA without a driver",
)
BOUNDARIES = ["unknown", "circular", "reflect", "replicate", "zeros"]


@cache
def _picture(name):
    pixels = torch.from_numpy(getattr(skimage.data, name)()) / 255
    return pixels[None] if pixels.ndim == 2 else pixels.movedim(-1, 0)


def picture(height=40, width=48, name="camera"):
    """A bundled photograph `(1, C, H, W)`, scaled down to the size."""
    return F.interpolate(_picture(name)[None], (height, width), mode="area")


def lopsided(height=4, width=5, seed=0):
    """An even-sized kernel without symmetry, which shows any flip or shift."""
    taps = torch.rand(height, width, generator=torch.Generator().manual_seed(seed)) ** 3
    return taps / taps.sum()


def shake(size=11, seed=1):
    return shake_kernel(size, generator=torch.Generator().manual_seed(seed))


def blurred(sharp, kernel, noise=0.0, boundary="replicate"):
    image = Blur(kernel, sharp.shape[2:], boundary)(sharp)
    return image + noise * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def psnr(image, truth):
    return float(td.metrics.psnr(image, truth).mean())


def close(a, b, tolerance=1e-4):
    torch.testing.assert_close(a, b, atol=tolerance, rtol=0)


def elsewhere():
    """Within it a tensor that does not follow its inputs' device lands on another, and fails."""
    return torch.device("meta")
