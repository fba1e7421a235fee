"""What the network learns, each as a stream of losses: denoising, the steps, and sampling."""

import random
from collections.abc import Iterator
from functools import partial, reduce

import torch
import torch.nn.functional as F
from cases import Case, cases, drawn, sampled
from scenes import SIDE, Scenes
from streams import streamed
from torch import Tensor

from torchdeblur import Camera, Learned
from torchdeblur.camera.simulation import smoothed
from torchdeblur.nonblind.auto.tuning import TUNING
from torchdeblur.nonblind.network.data_step import Corrections, DataStep, compressed
from torchdeblur.nonblind.network.steps import Progress, Start, start_of, stepping
from torchdeblur.nonblind.network.unet import STEPS, Context, Network
from torchdeblur.solvers.batch import mean

_CELL = 8
_FLOOR = 0.003
"""Errors well below this, which nobody sees, do not count."""
_GRID = 8
_WEIGHTS = 0.02, 0.05, 0.15, 0.78
_STARTS = Start(Learned.warming), Start(*TUNING.warming)
"""Those of `learned` and of `auto`."""
_HOLD = 12
"""The weight of a departure from the teacher, beside its own error."""
_STREAMS = 12
"""Pieces come from so many pictures in turn, so that successive losses have little in common."""


def denoising(network: Network, scenes: Scenes, device: torch.device) -> Iterator[Tensor]:
    """With no corrections to read, the network is a denoiser for noise of a known level."""
    while True:
        sharp = scenes.batch(12, 48, grey=random.random() < 0.2).to(device)
        level = torch.empty_like(sharp[:, :1, :1, :1]).uniform_(-5, -2.3).exp()
        noise = smoothed(torch.randn_like(sharp), torch.rand_like(level).square() * 0.7 + 0.05)
        noisy = sharp + level * noise / noise.std((1, 2, 3), keepdim=True)
        nothing, none = torch.zeros_like(noisy), noisy.new_zeros(())
        traits = noisy.new_zeros(len(noisy), network.biases.shape[1])
        context = Context(noisy, traits, level, level[:, None], none + 1, none)
        data = Corrections(nothing, nothing, nothing[:, :1], nothing[:, :1])
        error = network(noisy, (none,), data, context, 0)[0] - sharp
        yield ((error / level).square().mean((1, 2, 3)) + 0.05).log().mean()


def _grid_in(error: Tensor) -> Tensor:
    """The squared amplitude of stripes and chequers of one pixel, which the eye finds at once."""
    down, across = (1 - 2 * (torch.arange(n).to(error) % 2) for n in error.shape[2:])
    carriers = torch.broadcast_tensors(down[:, None], across, down[:, None] * across)
    waves = torch.cat([error * carrier for carrier in carriers], 1)
    waves = F.avg_pool2d(F.avg_pool2d(waves, 4, 1), 4, 2)
    return F.interpolate(3 * waves.square().mean(1, keepdim=True), error.shape[2:])


def _loss(estimate: Tensor, case: Case, data: DataStep) -> Tensor:
    """The logarithm of the squared error, of the whole and of each small cell.

    The first is PSNR. The second minds a faint ring in the sky as much as lost texture in a tree.
    """
    target = compressed(case.sharp)
    shown = estimate.minimum(case.white) - target.minimum(case.white)
    error = (shown.square() + 0.02 * (estimate - target).square()).mean(1, keepdim=True)
    error = error + _GRID * _grid_in(shown)
    # The margin is not shown, and little is known of it.
    weight = 0.01 + data.frame.embed(torch.ones_like(data.frame.crop(error)))
    whole = (error * weight).sum((2, 3)) / weight.sum((2, 3))
    share = F.avg_pool2d(weight, _CELL)
    cells = (
        F.avg_pool2d(error * weight, _CELL) / share
        + _FLOOR**2
        + 0.02 * whole[..., None, None].detach()
    )
    return 0.6 * (whole + _FLOOR**2).log().mean() + 0.4 * (cells.log() * share).sum() / share.sum()


def _sampling_loss(layer: Learned, sharp: Tensor) -> Tensor:
    sharp, samples, operator = sampled(sharp)
    error = layer(samples, operator, camera=Camera(gamma=1, white=1)) - sharp
    error = error.square().mean(1, keepdim=True) + _GRID * _grid_in(error)
    return (error.mean((1, 2, 3)) + _FLOOR**2).log().mean()


@torch.no_grad()
def _begun(case: Case) -> tuple[DataStep, Progress]:
    data = DataStep(case.problem)
    return data, start_of(case.problem, data, random.choice(_STARTS))


def deconvolving(
    network: Network, scenes: Scenes, device: torch.device, batch: int, workers: int
) -> Iterator[Tensor]:
    """Every step has a loss, so that a caller may stop early or go on."""
    draws = streamed(partial(drawn, scenes, batch), workers)
    streams = [cases(draws, device) for _ in range(_STREAMS)]
    while True:
        data, state = _begun(case := next(random.choice(streams)))
        step, losses = stepping(data, network), []
        for index in range(STEPS + (random.random() < 0.05)):
            state = step(state, index)
            losses.append(_WEIGHTS[min(index, STEPS - 1)] * _loss(state.estimate, case, data))
        yield sum(losses)


def sampling(
    network: Network,
    teacher: Network,
    scenes: Scenes,
    device: torch.device,
    batch: int,
    workers: int,
) -> Iterator[Tensor]:
    """Super-resolution and holes. Under a mere blur it is held to what the `teacher` does."""
    draws = streamed(partial(drawn, scenes, batch), workers)
    streams, layer = [cases(draws, device) for _ in range(_STREAMS)], Learned()
    layer.network = network
    while True:
        for _ in range(2):
            sharp = scenes.batch(batch, SIDE, random.random() < 0.15).to(device)
            yield _sampling_loss(layer, sharp)
        data, state = _begun(case := next(random.choice(streams)))
        ours, theirs = (
            data.frame.crop(reduce(stepping(data, own), range(STEPS), state).estimate).clamp(0, 1)
            for own in (network, teacher)
        )
        error = mean((theirs - data.frame.crop(case.sharp).clamp(0, 1)).square()) + _FLOOR**2
        yield _HOLD * (mean((ours - theirs).square()) / error).mean()
