"""How crisp a picture is, place by place, before any blur is known."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.patches import measurable_pitches
from ...camera.spectrum import TINY
from ...core.branches import branch
from ...core.pixels import CELL, enclosed
from ...operators.frame import window
from ...regions.luminance import Luminance
from ...solvers.batch import mean
from .tuning import TUNING

_LAGS = 1, 2, 6


class Crispness(NamedTuple):
    """Of each image.

    Attributes:
        subject: One in the cells that are crisp in every direction, if much of the rest is plainly
            soft. A sharp subject speaks for no blur more loudly than its background speaks for one.
        overall: `(B, 2)`: in the softest direction, the logarithms of the second differences over
            one and over two pixels, as a share of those over six.
        detail: The share of the cells that show more than noise.
    """

    subject: Tensor
    overall: Tensor
    detail: Tensor


@torch.no_grad()
def crispness_of(light: Luminance) -> Crispness:
    noise, pitch = (x.view(-1, 1, 1, 1) for x in (light.noise, light.oversampling))
    return _on_a_copy(light.planes[:, ::3], noise, pitch)


def _on_a_copy(planes: Tensor, noise: Tensor, oversampling: Tensor) -> Crispness:
    """On one that just holds the picture's detail."""

    def halved(planes: Tensor, noise: Tensor, oversampling: Tensor) -> Crispness:
        found = _on_a_copy(F.avg_pool2d(planes, 2), noise / 2, oversampling / 2)
        cells = [-(-n // CELL) for n in planes.shape[2:]]
        return found._replace(subject=F.interpolate(found.subject, cells))

    if len(measurable_pitches(planes.shape[2:])) == 1:
        return _measured(planes, noise)
    parts = planes, noise, oversampling
    return branch(oversampling.flatten() > 1, halved, lambda x, n, _: _measured(x, n), *parts)


def _measured(planes: Tensor, noise: Tensor) -> Crispness:
    image, saturated = planes.split(1, 1)
    # A second difference has six times the noise's variance, and a third more occurs by chance.
    curvatures, chance = _curvatures(image), 8 * noise.square()
    faint = TUNING.faint_subject**2
    shares = (curvatures[:, :2] - chance[:, None]).relu() / (curvatures[:, 2:] + faint)
    busy = (curvatures[:, 2].mean(1, keepdim=True) > faint / 4 + chance).to(image)
    coarse = curvatures[:, 2:] / (curvatures[:, 2:] + faint)
    overall = ((shares.mean((3, 4)) + TINY) / (coarse.mean((3, 4)) + TINY)).amin(2)

    # The streaks of lights are crisp too, but they show the blur.
    unlit = _spread(F.max_pool2d(saturated, CELL, ceil_mode=True), 3) == 0
    least = shares[:, 1].amin(1, keepdim=True)
    seeds = (_spread_mean(((least > TUNING.crisp) & unlit).to(image)) > 0.5).to(image)
    parts, outline = _spread(seeds, 3), shares[:, 1].mean(1, keepdim=True) > 0.75 * TUNING.crisp
    for _ in range(TUNING.growth):
        parts = parts.maximum(_spread(parts, 5) * outline)
    parts = _spread(enclosed(parts), 5)
    soft = mean((1 - parts) * busy * (least < TUNING.crisp / 2))
    plain = (soft > TUNING.least_background) & (mean(seeds) > TUNING.least_subject)
    return Crispness(parts * plain, overall.clamp(1e-3, 1).log(), mean(busy).flatten())


def _curvatures(image: Tensor) -> Tensor:
    """The mean squared second difference around each cell, `(B, lags, 4 directions, h, w)`."""
    reach, shape = _LAGS[-1], image.shape[2:]
    padded, doubled = F.pad(image, (reach,) * 4, mode="replicate"), 2 * image

    def cells(down: int, across: int) -> Tensor:
        a, b = (window(padded, shape, (reach + s * down, reach + s * across)) for s in (1, -1))
        return F.avg_pool2d((a + b).sub_(doubled).square_(), CELL, ceil_mode=True)

    steps = (0, 1), (1, 0), (1, 1), (1, -1)
    planes = torch.cat([cells(lag * a, lag * b) for lag in _LAGS for a, b in steps], 1)
    return _spread_mean(planes).unflatten(1, (len(_LAGS), -1))


def _spread(cells: Tensor, side: int) -> Tensor:
    return F.max_pool2d(cells, side, 1, side // 2)


def _spread_mean(cells: Tensor) -> Tensor:
    return F.avg_pool2d(F.pad(cells, (1,) * 4, mode="replicate"), 3, 1)
