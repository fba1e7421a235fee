"""A widefield microscope's PSF: Richards and Wolf's vector model, with Gibson and Lanni's depth."""

import math

import torch
from torch import Tensor

from ..core.method import full_precision
from ..operators.fourier import power
from ..solvers.batch import readable
from .grid import Number, PerAxis, Size, axes_of, numbers, offsets, one, per_axis

_SUBPIXELS = 3, 15
"""The fewest and the most samples along a pixel's side, over which its light is summed."""
_LONGEST_WAVE = 200
"""Pixels. A longer wave was given in nanometres beside pixels in micrometres."""
_AXIAL_REACH = 14
"""The default window ends at this minimum along the axis. Less leaves haze in the end planes."""
_CONE = 0.7
"""The share of the cone's width that it holds there. The rest is faint, and costs much memory."""


def widefield(
    na: Number,
    wavelength: Number,
    refractive_index: Number,
    pixel_size: PerAxis,
    size: Size | None = None,
    *,
    sample_index: Number | None = None,
    depth: Number = 0.0,
) -> Tensor:
    """The image of a point of fluorescence. It sums to one, and is differentiable in every number.

    All lengths are in one unit, such as micrometres, and are measured in the sample. The intensity
    is |I₀|² + 2 |I₁|² + |I₂|², summed over each pixel's area, where Iₙ integrates Jₙ(k r sin θ)
    exp(i k z cos θ) over the rays' angles θ with the weights of a dipole that tumbles freely.

    Args:
        na: The objective's numerical aperture.
        wavelength: That of the emitted light, in a vacuum.
        refractive_index: That of the immersion: 1 for air, 1.33 for water, 1.515 for oil.
        pixel_size: One number or `(y, x)` for the plane in focus, or `(z, y, x)` for a volume.
        size: The window: one side, or one for each axis. By default it holds the cone of light up
            to the 14th minimum along the axis.
        sample_index: The sample's refractive index, if it differs from the immersion's.
        depth: How far the point lies behind the coverslip. With another index that adds spherical
            aberration, which is lopsided. Later planes are focused deeper.

    Examples:
        >>> widefield(1.4, 0.52, 1.515, pixel_size=(0.2, 0.065, 0.065), size=(31, 63, 63)).shape
        torch.Size([31, 63, 63])
    """
    given = {"na": na, "wavelength": wavelength, "refractive_index": refractive_index}
    given["sample_index"] = refractive_index if sample_index is None else sample_index
    *values, deep, pitch = numbers(**given, depth=depth, pixel_size=pixel_size)
    aperture, wave, index, medium = map(one, given, values)
    deep, pitch = one("depth", deep, -math.inf), per_axis("pixel_size", pitch, axes_of(size))
    check_optics(aperture, wave, index, pitch)

    # From here on lengths are in radians of the wave in a vacuum.
    pitch, deep = (2 * math.pi / wave * length for length in (pitch, deep))
    widest = (aperture / index).asin()
    *planes, rows, columns = offsets(size, cone(aperture, index, pitch))
    heights = planes[0] * pitch[0] if planes else pitch.new_zeros(1)

    # A power of two, so that the samples stay where they are while the aperture is learnt.
    spacing = 2.0 ** round(math.log2(0.05 / aperture.item()))
    radii = _radii(rows, columns, pitch[-2:], aperture.item()) / spacing
    with full_precision(pitch):
        samples = spacing * torch.arange(int(radii.max()) + 2).to(pitch)
        profiles = _profiles(samples, heights, widest, index, medium, deep)
    below = radii.detach().long()
    taps = sum(
        torch.lerp(profiles[:, low], profiles[:, low + 1], own - low)
        for own, low in zip(radii, below, strict=True)
    )
    assert isinstance(taps, Tensor)
    return (taps if planes else taps[0]) / taps.sum()


def check_optics(aperture: Tensor, wave: Tensor, index: Tensor, pitch: Tensor) -> None:
    if not readable(pitch):
        raise ValueError("this model needs its parameters' values: call it outside compiled code")
    if aperture >= index:
        raise ValueError(f"na must be under the refractive index, {index:g}, not {aperture:g}")
    if wave > _LONGEST_WAVE * pitch[-1]:
        raise ValueError("wavelength and pixel_size must be in one unit, such as micrometres")


def cone(aperture: Tensor, index: Tensor, pitch: Tensor) -> Tensor:
    """The pixels that the default window reaches along each axis, for a pitch in radians."""
    widest = (aperture / index).asin()
    along = _AXIAL_REACH * 2 * math.pi / (index * (1 - widest.cos())) * (len(pitch) == 3)
    across = 40 / aperture + _CONE * along * widest.tan().clamp_max(1)
    return torch.stack([along, across, across])[-len(pitch) :] / pitch


def _radii(rows: Tensor, columns: Tensor, pitch: Tensor, aperture: float) -> Tensor:
    """`(samples, h, w)`: the distance from the axis of some points in each pixel."""
    least, most = _SUBPIXELS
    steps = min(max(math.ceil(1.5 * aperture * pitch.max().item()), least), most)
    within = (torch.arange(steps).to(pitch) + 0.5) / steps - 0.5
    y = (within[:, None] + rows)[:, None, :, None] * pitch[0]
    x = (within[:, None] + columns)[None, :, None, :] * pitch[1]
    return torch.linalg.vector_norm(torch.stack(torch.broadcast_tensors(y, x)), dim=0).flatten(0, 1)


def _profiles(
    radii: Tensor, heights: Tensor, widest: Tensor, index: Tensor, medium: Tensor, depth: Tensor
) -> Tensor:
    """The intensity `(heights, radii)`, by the midpoint rule over the rays."""
    phase = (index * widest * (radii[-1] + heights.abs().max() + depth.abs())).item()
    rays = 64 + math.ceil(phase / 2)
    angles = widest * (torch.arange(rays).to(radii) + 0.5) / rays
    sin, cos = angles.sin(), angles.cos()
    # Beyond the critical angle the cosine in the sample is imaginary, and the ray dies with depth.
    inner_sin = index / medium * sin
    inner_cos = (1 - inner_sin.square() + 0j).sqrt()
    s = 2 * index * cos / (index * cos + medium * inner_cos)
    p = 2 * index * cos / (medium * cos + index * inner_cos)
    weights = s + p * inner_cos, 2**0.5 * p * inner_sin, s - p * inner_cos

    def waves(foci: Tensor) -> Tensor:
        path = depth * medium * inner_cos - foci[:, None] * index * cos
        return (1j * path).exp() * cos.sqrt() * sin

    # The middle plane is the brightest, by a soft maximum about the paraxial focus.
    foci = depth * index / medium * torch.linspace(0.5, 1.5, 4 * rays).to(depth)
    focus = (8 * power(waves(foci) @ weights[0]).log()).softmax(0) @ foci
    planes, bessels = waves(focus + heights), _Bessel.apply(index * sin[:, None] * radii)
    fields = [(planes * weight) @ (j + 0j) for weight, j in zip(weights, bessels, strict=True)]
    return power(torch.stack(fields)).sum(0)


class _Bessel(torch.autograd.Function):
    """J₀, J₁ and J₂. Torch's own have no gradient."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        first, second = torch.special.bessel_j0(x), torch.special.bessel_j1(x)
        return torch.stack([first, second, torch.where(x > 0, 2 * second / x - first, 0)])

    @staticmethod
    def setup_context(
        context: torch.autograd.function.FunctionCtx, inputs: tuple, output: Tensor
    ) -> None:
        context.save_for_backward(*inputs, output)

    @staticmethod
    def backward(context: torch.autograd.function.FunctionCtx, gradient: Tensor) -> Tensor:
        x, (j0, j1, j2) = context.saved_tensors  # type: ignore[attr-defined]
        last = j1 - 2 * j2 / x.masked_fill(x == 0, 1)
        return (gradient * torch.stack([-j1, (j0 - j2) / 2, last])).sum(0)
