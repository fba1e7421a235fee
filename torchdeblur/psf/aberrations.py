"""The PSF of a round pupil whose wavefront is a sum of Zernike polynomials."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..core.method import full_precision
from ..core.settings import count
from ..operators.fourier import power
from .grid import Number, PerAxis, Size, axes_of, numbers, offsets, one, per_axis
from .microscope import check_optics, cone

_SPHERICAL, _LAST = 11, 231
"""In Noll's order. The last ends the twentieth degree."""


def pupil(
    na: Number,
    wavelength: Number,
    refractive_index: Number,
    pixel_size: PerAxis,
    size: Size | None = None,
    *,
    zernike: Mapping[int, Number] | Sequence[Number] | Tensor = (),
    spherical: Number = 0.0,
    obscuration: Number = 0.0,
) -> Tensor:
    """|∫ exp(i φ(ρ) + i k·r) d²ρ|² over the pupil, in the scalar model (Hanser et al. 2004).

    The first arguments are `widefield`'s. For a telescope `na` is 1 / (2 × the f-number), the index
    is 1, and `pixel_size` is the sensor's. It sums to one, and is differentiable in every number.

    Args:
        zernike: The wavefront φ in waves, root mean square, by Noll's (1976) numbers: a mapping
            such as `{4: 0.1}`, or a sequence that begins with number 1. Defocus is 4, astigmatism
            5 and 6, and coma 7 and 8.
        spherical: Added to number 11, the spherical aberration.
        obscuration: The share of the diameter that a central stop covers.

    Examples:
        >>> pupil(1.2, 0.52, 1.33, (0.2, 0.1, 0.1), (15, 31, 31), zernike={7: 0.1}).shape
        torch.Size([15, 31, 31])
    """
    terms = dict(zernike) if isinstance(zernike, Mapping) else dict(enumerate(zernike, 1))
    if any(count("a Zernike term's number", number) > _LAST for number in terms):
        raise ValueError(f"a Zernike term's number must be at most {_LAST}")
    given = {"na": na, "wavelength": wavelength, "refractive_index": refractive_index}
    *values, pitch, stop, waves = numbers(
        **given,
        pixel_size=pixel_size,
        obscuration=obscuration,
        zernike=[*terms.values(), spherical],
    )
    aperture, wave, index = map(one, given, values)
    pitch, stop = per_axis("pixel_size", pitch, axes_of(size)), one("obscuration", stop, -1e-9)
    check_optics(aperture, wave, index, pitch)
    if stop >= 1:
        raise ValueError(f"obscuration must be under 1, not {stop:g}")

    # From here on lengths are in radians of the wave in a vacuum.
    pitch = 2 * math.pi / wave * pitch
    *planes, rows, columns = offsets(size, cone(aperture, index, pitch))
    heights = planes[0] * pitch[0] if planes else pitch.new_zeros(1)
    # A sampled pupil's image repeats. The copies must lie well beyond the window and the cone.
    span = max(len(rows), len(columns)) * pitch[-2:].max() + 2 * heights.abs().max()
    samples = 32 * max(math.ceil((aperture * span).item() / 64), 2)
    places = (torch.arange(samples).to(pitch) + 0.5) * (2 / samples) - 1
    radii, angles = places[:, None].hypot(places), places[:, None].atan2(places)
    passing = ((1 - radii) * samples / 2 + 0.5).clamp(0, 1)
    passing = passing * ((radii - stop) * samples / 2 + 0.5).clamp(0, 1)
    radii = radii.clamp_max(1)
    polynomials = torch.stack([_zernike(j, radii, angles) for j in (*terms, _SPHERICAL)])
    axial = (index**2 - (aperture * radii).square()).sqrt()
    phases = (
        2 * math.pi * (waves[:, None, None] * polynomials).sum(0) + heights[:, None, None] * axial
    )
    # The sine condition crowds the rays towards the rim.
    fields = passing * axial.rsqrt() * (1j * phases).exp()

    steps = min(max(math.ceil((aperture * pitch[-2:].max()).item()), 2), 9)
    within = (torch.arange(steps).to(pitch) + 0.5) / steps - 0.5
    down, across = (
        (1j * aperture * step * (pixels[:, None] + within).flatten()[:, None] * places).exp()
        for pixels, step in zip((rows, columns), pitch[-2:], strict=True)
    )
    with full_precision(pitch):
        taps = power(down @ fields @ across.T)
    taps = taps.unflatten(2, (-1, steps)).unflatten(1, (-1, steps)).sum((2, 4))
    return (taps if planes else taps[0]) / taps.sum()


def _zernike(number: int, radii: Tensor, angles: Tensor) -> Tensor:
    """The polynomial with Noll's number, whose mean square over the pupil is one."""
    n = (math.isqrt(8 * number - 7) - 1) // 2
    m = 2 * ((number - n * (n + 1) // 2 - n % 2) // 2) + n % 2
    # Jacobi's recurrence, since the sum of powers cancels badly.
    x, last, radial = 1 - 2 * radii.square(), torch.zeros_like(radii), torch.ones_like(radii)
    for k in range(1, (n - m) // 2 + 1):
        s = 2 * k + m
        if k == 1:
            last, radial = radial, ((m + 2) * x + m) / 2
            continue
        new = (s - 1) * (s * (s - 2) * x + m * m) * radial - 2 * (k + m - 1) * (k - 1) * s * last
        last, radial = radial, new / (2 * k * (k + m) * (s - 2))
    radial = (-1) ** ((n - m) // 2) * math.sqrt(n + 1) * radii**m * radial
    if m == 0:
        return radial
    return math.sqrt(2) * radial * ((m * angles).sin() if number % 2 else (m * angles).cos())
