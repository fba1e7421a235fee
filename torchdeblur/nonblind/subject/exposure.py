"""The data step for a subject of opacity α that moved along k, before a scene b that did not.

    y = k ∗ (α z) + (1 − k ∗ α) b        in light

So the scene shows through the subject's smear, which no single blur explains.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.kernels import normalised, spread
from ...core.resampling import cubic
from ...operators.blur import Blur
from ...operators.field import as_channels, changed
from ...operators.local_fourier import Domain, domain_of
from ...operators.space_variant import FieldBlur
from ..problem import blur_of

_TOE = 0.03
"""Added before the curve is undone, so that its slope stays finite in the shadows."""
_OTHER_SPEEDS = 0.82, 1.22
_ROUGHNESS, _RIDGE = 0.01, 1e-3
Memory = tuple[Tensor, ...]


class Layered(NamedTuple):
    """After a step, on the FFT's grid.

    Attributes:
        image: The sharp picture z.
        scene: What lies behind the subject, b.
        opacity: The logits of α.
        trust: From zero to one, whether the line fits.
        memory: The network's.
    """

    image: Tensor
    scene: Tensor
    opacity: Tensor
    trust: Tensor
    memory: Memory


class Exposure:
    """Of colour pictures with white at one, under a `blur` and a curve. A `mask` may hide pixels.

    Attributes:
        picture: They, on the grid.
        known: Their mask there.
        hints: What inverses of a slower and of a faster motion would change, and the line's size.
    """

    def __init__(
        self, pictures: Tensor, mask: Tensor | None, blur: Blur | FieldBlur, gamma: Tensor
    ) -> None:
        self.blur, self.gamma, self.domain, frame = blur, gamma, domain_of(blur), blur.frame
        self.picture = frame.fill(pictures)
        self.known = frame.embed(torch.ones_like(pictures[:, :1]) if mask is None else mask)
        grey = self.picture.mean(1, keepdim=True)
        kernels = blur.kernel if isinstance(blur, Blur) else blur.field

        def change(speed: float) -> Tensor:
            rows, columns = (cubic(n, n, grey.new_full((), speed)) for n in kernels.shape[-2:])
            other = changed(kernels, lambda taps: normalised((rows @ taps @ columns.T).relu()))
            own = blur_of(other, frame.shape, frame.boundary)
            assert isinstance(own, Blur | FieldBlur)
            domain = domain_of(own)
            residual = (grey - own.convolve(grey)) * self.known
            return domain.filtered(residual, _inverse(domain, _ROUGHNESS))[0]

        size = (spread(as_channels(kernels)).mean(1, keepdim=True) + 1).log() / 16 - 0.2
        self.hints = torch.cat([*map(change, _OTHER_SPEEDS), size.expand_as(grey)], 1)

    def __call__(self, state: Layered, roughness: list[Tensor]) -> tuple[Tensor, ...]:
        """The residual, k ∗ α, and the residual's Wiener filter at each `roughness`."""
        alpha = state.opacity.sigmoid()
        front, back = ((x.clamp(0, 2) + _TOE) ** self.gamma for x in state[:2])
        smear, cover = self.blur.convolve(torch.cat([alpha * front, alpha], 1)).split(3, 1)
        shown = smear.addcmul(1 - cover, back).clamp(1e-4, 1.1) ** (1 / self.gamma) - _TOE
        residual = (self.picture - shown) * self.known
        filters = (_inverse(self.domain, own) for own in roughness)
        return residual, cover * self.known, *self.domain.filtered(residual * state.trust, *filters)


def _inverse(domain: Domain, roughness: Tensor | float) -> Tensor:
    return domain.conjugate * (domain.power + roughness * domain.laplacian + _RIDGE).reciprocal()
