"""The kernels of several shaken frames of one scene, all about one sharp image.

Each frame's kernel is found alone at first, about a place of its own. The kernels are then fitted
again to one shared image, so a frame's shift becomes part of its kernel, and a kernel that failed
is mended by the other frames (Zhang, Wipf and Zhang 2013).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..camera.observation import Observation, observe
from ..core.kernels import own_side, resized_window
from ..nonblind.tv import TV
from ..operators.algebra import Stack
from ..operators.blur import Blur
from ..operators.differences import Gradient
from ..operators.fourier import fast_size, fft, ifft, power, transfer_function
from ..operators.general import General
from ..solvers.batch import mean, peak
from .auto.rounds import without_islands
from .auto.tuning import Round
from .base import Fit
from .kernel_step import KernelFit, project
from .pyramid import centring

_ROUNDS, _ROOM = 4, 6
"""Alternations, and the pixels by which a kernel's window may grow."""
_FAINT = 0.02
"""Taps under this share of the largest are dropped."""


class Registered(NamedTuple):
    """The `frames`, moved by whole pixels; their `mask` of weights; and their `kernels`."""

    frames: Tensor
    mask: Tensor
    kernels: Tensor

    def operator(self) -> Stack:
        return Stack([Blur(kernel[0], self.frames.shape[2:]) for kernel in self.kernels])


@torch.no_grad()
def registered(observation: Observation, fit: Fit, gamma: Tensor) -> Registered:
    """On the frame whose kernel is surest. The kernels act on light, under this `gamma`."""
    frames, shape = observation.images, observation.images.shape[2:]
    whole = observation.normalised(observation.measured.white.amax().expand_as(observation.unit))
    light = whole.rows(slice(0, 1)).curve(gamma).light(whole.images).mean(1, keepdim=True)
    side = min(own_side(fit.kernel) + 2 * _ROOM, min(shape) // 2) | 1
    # About their centres of mass, so that the result lies on a frame to a fraction of a pixel.
    rows, columns = centring(fit.kernel, (side, side), 1, exactly=True)
    kernels = project(rows @ fit.kernel @ columns.mT)
    first = int(fit.or_nan(fit.confidence).nan_to_num(1).argmax())
    trust = whole.masked(1 - whole.saturated()).amin(1, keepdim=True)
    shifts = _shifts(light, kernels, first)
    light, trust, frames = (_moved(x, shifts) for x in (light, trust, frames))
    inside = _inside(light, shifts)
    given = inside if observation.mask is None else inside * _moved(observation.mask, shifts)

    noise = observe(light, inside).measured.noise.median()
    weights = torch.zeros_like(whole.unit).index_fill(
        0, torch.tensor(first, device=light.device), 1
    )
    for _ in range(_ROUNDS):
        state = Registered(light, trust * inside * weights, kernels)
        kernels, variances = _refitted(state, trust * inside, noise)
        weights = variances.amin() / variances
    return Registered(frames, given * weights, kernels)


def _shifts(light: Tensor, kernels: Tensor, first: int) -> list[list[int]]:
    """Where each frame's edges best match the first's, once both have both blurs."""
    grid = [fast_size(n) for n in light.shape[2:]]
    edges = fft(Gradient()(light)[:, 0], grid)
    otfs = transfer_function(kernels, grid)
    cross = ((edges * otfs[first]) * (edges[first] * otfs).conj()).sum(1)
    cross = cross / (power(cross) ** 0.25 + 1e-3 * peak(power(cross)) ** 0.25)
    places = torch.stack(torch.unravel_index(ifft(cross, grid).flatten(1).argmax(1), grid), 1)
    return [
        [(n + g // 2) % g - g // 2 for n, g in zip(own, grid, strict=True)]
        for own in places.tolist()
    ]


def _moved(x: Tensor, shifts: list[list[int]]) -> Tensor:
    """With the edge repeated where a frame shows nothing of the first."""
    places = torch.tensor(shifts, device=x.device)
    for axis, length in enumerate(x.shape[2:], start=2):
        pixels = (torch.arange(length, device=x.device) + places[:, axis - 2, None]).clamp(
            0, length - 1
        )
        x = x.take_along_dim(pixels[:, None, :, None].movedim(2, axis), axis)
    return x


def _inside(like: Tensor, shifts: list[list[int]]) -> Tensor:
    places = torch.tensor(shifts, device=like.device)
    rows, columns = (
        torch.arange(n, device=like.device) + own[:, None]
        for n, own in zip(like.shape[2:], places.T, strict=True)
    )
    down, across = ((x >= 0) & (x < x.shape[1]) for x in (rows, columns))
    return (down[:, None, :, None] & across[:, None, None]).to(like)


def _refitted(state: Registered, trust: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The kernels for the frames' joint restoration, and what each leaves unexplained."""
    light, side = state.frames, state.kernels.shape[2]
    blur = General(state.operator(), light)
    joint = observe(blur.folded(light), blur.folded(state.mask))
    sharp = TV(noise=noise, data_range=1.0, iterations=15).run(joint, blur).images
    inner = resized_window(torch.ones_like(light[..., side:, side:]), light.shape[2:]) * trust
    edges, seen = (Gradient()(x)[:, 0] for x in (sharp, light))
    equations = KernelFit.between(edges.expand_as(seen), seen, inner, state.kernels)
    kernels = equations.plus(1e-3 * equations.energy).solve(state.kernels, 150)
    kernels = project(kernels, _FAINT * peak(kernels))
    kernels = without_islands(kernels[:, None], Round(0, side, 0, 0))[:, 0]
    residual = Blur(kernels, light.shape[2:], "replicate")(sharp.expand_as(light)) - light
    return kernels, mean(residual.square() * inner) / mean(inner) + noise.square() / 2 + 1e-7
