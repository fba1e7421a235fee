"""The prior: a small U-net that decides, at each pixel, what to make of the data's corrections."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...operators.frame import window
from .any_operator import OperatorStep
from .bands import Bands, Cut, in_bands, whole
from .colours import COLOURS, OPPONENTS, Mirror
from .data_step import Corrections, DataStep

STEPS = 4
"""How many the network was trained for. Any further ones repeat the last."""
STRIDE = 8
"""Pixels a side of a cell of the coarsest level."""
_WIDTHS = 32, 64, 96
_TRAITS, _GATES = 7, 5
_TYPICAL_NOISE, _MOST_NOISE = 0.01, 0.15
_FLAT = 1e-4
_CONTRAST = 4
"""How many levels of error make a unit of an image, as the network sees it."""


class Context(NamedTuple):
    """What stays the same through the steps.

    Attributes:
        picture: The blurred picture on the grid.
        traits: `(B, _TRAITS)`, which describe its camera.
        noise: The deviation in its brightness.
        schedule: `(B, STEPS, 6, 1, 1)`: each step's level of error, and its data step's settings.
        lively: Zero where the picture is perfectly flat, so that nothing is drawn there, else one.
        features: What the network makes of the picture, its mask and its saturation.
    """

    picture: Tensor
    traits: Tensor
    noise: Tensor
    schedule: Tensor
    lively: Tensor
    features: Tensor


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class _Stage(nn.Module):
    """The U-net's two finer levels. Each step has its own, which costs no time."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.retention = nn.Parameter(torch.zeros(fine, 1, 1))
        self.head = nn.Conv2d(12, fine, 6, 2, 2, bias=False)
        self.encode = nn.ModuleList([_Block(fine), _Block(middle)])
        self.down = nn.ModuleList(
            [nn.Conv2d(fine, middle, 2, 2, bias=False), nn.Conv2d(middle, coarse, 2, 2, bias=False)]
        )
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(*widths, 2, 2, bias=False)
            for widths in ((middle, fine), (coarse, middle))
        )
        self.decode = _Block(fine)
        self.tail = nn.Conv2d(fine, 4 * 3 + _GATES, 3, padding=1)


class Network(nn.Module):
    """It works on 2 × 2 pixels at a time, in opponent colours, in units of the error it expects.

    The steps share the coarsest level, which has most of the weights. Biases tell it which step
    it is and what the camera is like. The last features are a memory for the next step.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, _, coarse = _WIDTHS
        self.schedule = nn.Parameter(torch.zeros(STEPS, _TRAITS, 6))
        self.biases = nn.Parameter(torch.zeros(STEPS, _TRAITS, sum(_WIDTHS)))
        self.survey = nn.Conv2d(5, fine, 4, 2, 1, bias=False)
        self.stages = nn.ModuleList(_Stage() for _ in range(STEPS))
        self.bottom = nn.Sequential(_Block(coarse), _Block(coarse))

    def context(self, step: DataStep | OperatorStep) -> Context:
        camera, channels = step.camera, step.picture.shape[1]
        noise = step.noise / channels**0.5
        level = (noise.clamp_max(_MOST_NOISE) / _TYPICAL_NOISE).log()
        one = torch.ones_like(level)
        parts = camera.gamma - 1, camera.grain, camera.shot, camera.clipping
        traits = torch.cat([one, level, one * (channels == 3), *parts], 1).flatten(1)
        schedule = torch.einsum("bt,stv->bsv", traits, self.schedule).exp()[..., None, None]
        grey = _padded(step.picture.mean(1, keepdim=True))
        trust, clipped = step.aligned(step.trust.mean(1, keepdim=True)), step.aligned(step.clipped)
        detail = grey - local_mean(grey)
        lively = window(
            local_mean(detail.square() + _padded(clipped) * step.span), step.picture.shape[2:]
        )
        detail = detail / (_CONTRAST * schedule[:, -1, :1])
        planes = detail, 2 * grey - 1, 2 * trust - 2, 2 * clipped, 4 * step.lamps.square()
        features, lively = self.survey(stacked(planes)), lively / (lively + _FLAT**2)
        return Context(step.picture, traits, noise, schedule, lively, features)

    def forward(
        self, estimate: Tensor, memory: Bands, data: Corrections, context: Context, index: int
    ) -> tuple[Tensor, Bands]:
        """The next estimate, and the next memory."""
        level, channels = context.schedule[:, index, :1], estimate.shape[1]
        corrected, bolder = estimate + data.cautious, data.bold - data.cautious
        image = _padded(corrected)
        ground = local_mean(image)
        detail = (image - ground) / (_CONTRAST * level)
        mirror = Mirror(detail, STRIDE)
        planes = (
            mirror(detail),
            mirror(_padded(data.cautious / (2 * level))),
            mirror(_padded(bolder / (2 * level))),
            _padded(F.softsign(data.residual / (6 * context.noise)) * 3),
            _padded(F.softsign(data.ratio * 10) * 3),
            ground.mean(1, keepdim=True) - 0.5,
        )
        memory, answer = self.unet(planes, memory, context, index)
        change, gates = whole(answer).split([4 * channels, _GATES], 1)
        change = window(mirror(unpacked(change, estimate.dtype)), estimate.shape[2:])
        # Gates for each of a cell's pixels would draw a grid wherever the correction is large.
        gates = (gates.to(estimate.dtype).contiguous() / 4).clamp(-1, 1)
        gates = window(F.interpolate(gates, scale_factor=2, mode="bilinear"), estimate.shape[2:])
        boldness, brightness, gain, retreat, growth = gates.split(1, 1)
        result = torch.lerp(corrected, context.picture, retreat / 4)
        result = result.addcmul_(change, level * context.lively)
        result = result.addcmul_(data.cautious, gain).addcmul_(bolder, boldness)
        result = result.addcmul_(estimate, 2 * growth * data.ratio)
        return result.addcmul_(bolder.mean(1, keepdim=True), brightness), memory

    def unet(
        self, planes: Sequence[Tensor], memory: Bands, context: Context, index: int
    ) -> list[Bands]:
        """The next memory, and the answer."""
        channels, stage = context.picture.shape[1], cast(_Stage, self.stages[index])
        biases = (context.traits[..., None] * self.biases[index]).sum(1)[..., None, None]
        head = _reading(stage.head.weight, channels)
        tail, tail_bias = (_writing(p, channels) for p in stage.tail.parameters())
        fine_bias, *deeper = biases.split(_WIDTHS, 1)

        def encoded(cut: Cut) -> list[Tensor]:
            x = F.conv2d(stacked([cut(plane) for plane in planes]), head, None, 2, 2)
            x = x.add_(cut(context.features).to(x.dtype)).add_(fine_bias.to(x.dtype))
            x = torch.addcmul(x, cut(memory).to(x.dtype), stage.retention.to(x.dtype))
            x = stage.encode[0](x)
            return [x, stage.down[0](x).add_(deeper[0].to(x.dtype))]

        def decoded(cut: Cut) -> list[Tensor]:
            x = stage.decode(stage.up[0](cut(middle)).add_(cut(fine)))
            return [x, F.conv2d(x, tail, tail_bias, 1, 1)]

        fine, halved = in_bands(encoded, planes[0], STRIDE)
        middle = stage.encode[1](whole(halved))
        coarse = self.bottom(stage.down[1](middle).add_(deeper[1].to(middle.dtype)))
        middle = stage.up[1](coarse).add_(middle)
        return in_bands(decoded, planes[0], STRIDE)


def _padded(x: Tensor) -> Tensor:
    """In a size that every level can halve."""
    rows, columns = (-n % STRIDE for n in x.shape[2:])
    return F.pad(x, (0, columns, 0, rows), mode="replicate") if rows or columns else x


def local_mean(x: Tensor) -> Tensor:
    return F.interpolate(F.avg_pool2d(_padded(x), STRIDE), scale_factor=STRIDE, mode="bilinear")


def stacked(planes: Sequence[Tensor]) -> Tensor:
    """With the channels running fastest, as the convolutions like them."""
    return torch.cat([_padded(x).movedim(1, 3) for x in planes], 3).movedim(3, 1)


def unpacked(cells: Tensor, dtype: torch.dtype) -> Tensor:
    """A pixel shuffle whose channels run fastest, which is several times quicker than torch's."""
    batch, _, rows, columns = cells.shape
    pixels = cells.permute(0, 2, 3, 1).unflatten(3, (2, -1)).transpose(2, 3)
    pixels = pixels.reshape(batch, 2 * rows, 2 * columns, -1).permute(0, 3, 1, 2)
    return pixels.to(dtype).contiguous()


def _sent(matrix: Sequence[Sequence[float]], like: Tensor) -> Tensor:
    """To its device, without waiting for that."""
    return torch.tensor(matrix, dtype=like.dtype, device="cpu").to(like, non_blocking=True)


def _reading(weight: Tensor, channels: int) -> Tensor:
    """The head's weights for three images in their own colours, and then three grey planes."""
    images, planes = weight[:, :9].unflatten(1, (3, 3)), weight[:, 9:]
    if channels == 3:
        images = torch.einsum("fiohw,oc->fichw", images, _sent(OPPONENTS, weight))
    return torch.cat([images[:, :, :channels].flatten(1, 2), planes], 1)


def _writing(parameter: Tensor, channels: int) -> Tensor:
    """The tail's parameters for a cell's four pixels in their own colours, and then its gates."""
    image, gates = parameter[:-_GATES].unflatten(0, (4, 3)), parameter[-_GATES:]
    if channels == 3:
        image = torch.einsum("po...,co->pc...", image, _sent(COLOURS, parameter))
    return torch.cat([image[:, :channels].flatten(0, 1), gates])
