"""The steps by which a camera makes a picture, for batches. Settings are `(B, 1, 1, 1)`."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.resampling import evenly, linear
from ..operators.blur import Blur
from ..operators.shapes import disk_kernel, motion_kernel, traced, wandering
from ..solvers.batch import along_batch, peak

_LAMPS = 24
"""The most in a picture."""
_DEPTHS = 7
_POSE_STRIDE = 3
"""Under a turn each pose costs a warp, so only one step of the path in this many is taken."""


def shake(length: Tensor, roll: Tensor, shape: tuple[int, ...], steps: int) -> Tensor:
    """Paths `(B, 3, steps)` of the picture on the sensor: down, across, and its turn in radians.

    A path spans `length` pixels, and the turn moves the corners by the share `roll` of that.
    """
    path = wandering((len(length), 3), steps, device=length.device).to(length)
    spans = path.amax(2, keepdim=True) - path.amin(2, keepdim=True)
    shift = path[:, :2] * length[:, 0] / peak(spans[:, :2])
    turn = path[:, 2:] / spans[:, 2:] * (roll * length)[:, 0] / (math.hypot(*shape) / 2)
    return torch.cat([shift, turn], 1)


def central_kernel(path: Tensor) -> Tensor:
    """The blur at the frame's centre, which the turn does not move."""
    return traced(2 * math.ceil(path[:, :2].abs().max()) + 1, path[:, 0], path[:, 1])


def convolved(light: Tensor, kernel: Tensor) -> Tensor:
    """Beyond the frame the scene is taken to be mirrored."""
    boundary = "reflect" if max(kernel.shape[2:]) <= min(light.shape[2:]) else "replicate"
    return Blur(kernel, light.shape[2:], boundary)(light)


def exposed(light: Tensor, path: Tensor) -> Tensor:
    """The mean of the light over the path."""
    if not path[:, 2].any():
        return convolved(light, central_kernel(path))
    height, width = light.shape[2:]
    down = torch.arange(height, device=light.device)[:, None] - (height - 1) / 2
    across = torch.arange(width, device=light.device) - (width - 1) / 2
    total, poses = torch.zeros_like(light), path[..., ::_POSE_STRIDE]
    for pose in poses.unbind(2):
        rows, columns, turn = pose[..., None, None].unbind(1)
        source = (across + turn * down - columns) / width, (down - turn * across - rows) / height
        grid = 2 * torch.stack(source, -1)
        total += F.grid_sample(light, grid, padding_mode="reflection", align_corners=False)
    return total / poses.shape[2]


def with_subject(light: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """The scene behind an oval of its own half turn; and the same if that moves by `length`."""
    y, x = _places(light)
    down, across, height, width = (
        _drawn(light, *ends) for ends in [(-0.4, 0.4)] * 2 + [(0.3, 0.7)] * 2
    )
    inside = 1 - ((y - down) / height).hypot((x - across) / width)
    opacity = (inside * (min(light.shape[2:]) / 4)).clamp(0, 1)
    layer = torch.cat([opacity * light.flip(2, 3), opacity], 1)
    side, angle = 2 * math.ceil(length.max() / 2) + 1, _drawn(light, 0, 180).flatten()
    moved = convolved(layer, motion_kernel(side, length.flatten().clamp_min(1e-3), angle))
    still, moving = (own[:, :-1] + (1 - own[:, -1:]) * light for own in (layer, moved))
    return still, moving


def defocused(light: Tensor, radius: Tensor) -> Tensor:
    """By a disk that grows across the frame, from a third of the `radius` to all of it."""
    (y, x), turn = _places(light), _drawn(light, 0, math.tau)
    depth = ((y * turn.sin() + x * turn.cos()).clamp(-1, 1) + 1) * ((_DEPTHS - 1) / 2)
    side, radii = 2 * math.ceil(radius.max()) + 1, radius.flatten().clamp_min(1e-3)
    disks = (disk_kernel(side, radii * (1 + 2 * n / (_DEPTHS - 1)) / 3) for n in range(_DEPTHS))
    layers = (linear(depth - n) * convolved(light, disk) for n, disk in enumerate(disks))
    return sum(layers, torch.zeros_like(light))


def _places(light: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and the columns, from −1 to 1."""
    return evenly(-1, 1, light.shape[2], light)[:, None], evenly(-1, 1, light.shape[3], light)


def _drawn(like: Tensor, low: float, high: float) -> Tensor:
    return like.new_empty(len(like), 1, 1, 1).uniform_(low, high)


def with_lights(light: Tensor, lit: Tensor) -> Tensor:
    """Where `lit`, a dimmer scene whose highlights and a few lamps lie far beyond white."""

    def draw(low: float, high: float, count: int = 1) -> Tensor:
        return light.new_empty(len(light), count).uniform_(low, high)

    places = torch.randint(light[0, 0].numel(), (len(light), _LAMPS), device=light.device)
    shining = torch.arange(_LAMPS, device=light.device) < draw(2, _LAMPS)
    flux = draw(math.log(40), math.log(1000), _LAMPS).exp() * shining
    lamps = torch.zeros_like(light[:, 0]).flatten(1).scatter(1, places, flux).view_as(light[:, :1])
    tint = draw(0.6, 1, light.shape[1])[..., None, None]
    lamps = tint * smoothed(lamps, along_batch(draw(0.7, 1.8), light))
    dimming, glare = (along_batch(x, light) for x in (draw(0.15, 0.9), draw(0, 15)))
    return (dimming * light + glare * (light - 0.85).relu() + lamps).where(lit, light)


def smoothed(images: Tensor, width: Tensor) -> Tensor:
    from kornia.filters import gaussian_blur2d  # Slow to import, and needed only here.

    size, widths = 2 * math.ceil(3 * width.max()) + 1, width.reshape(-1, 1).clamp_min(0.1)
    return gaussian_blur2d(images, size, widths.expand(len(images), 2), "replicate")


def with_noise(values: Tensor, noise: Tensor, grain: Tensor, shot: Tensor) -> Tensor:
    """Noise that has the deviation `noise` at mid-grey, before it is smoothed over `grain`."""
    profile = ((values.relu() + 0.05) / 0.55) ** (shot / 2)
    return values + noise * profile * smoothed(torch.randn_like(values), grain)


def sharpened(values: Tensor, amount: Tensor) -> Tensor:
    return values + amount * (values - smoothed(values, torch.ones_like(amount)))


def compressed(values: Tensor, quality: Tensor) -> Tensor:
    """Through JPEG. Images that are not in colour go a channel at a time."""
    from kornia.enhance import jpeg_codec_differentiable  # Slow to import, and needed only here.

    if values.shape[1] == 3:
        return jpeg_codec_differentiable(values, quality.flatten())
    planes = values.flatten(0, 1)[:, None].expand(-1, 3, -1, -1)
    qualities = quality.repeat_interleave(values.shape[1], 0)
    return compressed(planes, qualities).mean(1).view_as(values)
