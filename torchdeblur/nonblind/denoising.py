"""The denoisers of EPLL and of the noise pipeline of maximum entropy on the mean."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..operators.differences import Gradient, squared_length
from ..solvers.batch import epsilon
from ..solvers.driver import Loop, iterate
from ..terms.mixture import GaussianMixture

_STRIDE = 2
"""Every other patch along each axis, at a new offset each time, does nearly as well as all."""
_BAND = 2**14
"""The patches held at once."""


def denoise_patches(images: Tensor, noise: Tensor, mixture: GaussianMixture, turn: int) -> Tensor:
    """Give each patch the Wiener filter of its likeliest component, and average the overlaps."""
    side, (height, width) = math.isqrt(mixture.variances.shape[1]), images.shape[2:]
    top, left = side - 1 - turn % 2, side - 1 - (turn + turn // 2) % 2
    padded = F.pad(_decorrelated(images), (left, side, top, side), mode="replicate")
    bases, variances = mixture.bases.to(images), mixture.variances.to(images)
    noise = noise.expand(images.shape[0], 1, 1, 1)
    filters = (bases * (variances / (variances + noise[:, 0] ** 2))[:, :, None]) @ bases.mT
    rows = torch.arange(filters[..., 0].numel(), device=images.device).view(filters.shape[:3])

    result, counts = torch.zeros_like(padded), torch.zeros_like(padded[:1, :1])
    band = _STRIDE * max(1, _STRIDE * _BAND // padded.shape[3])
    for first in range(0, padded.shape[2] - side + 1, band):
        region = slice(first, first + band + side - _STRIDE)
        strip = padded[:, :, region]
        patches = F.unfold(strip, side, stride=_STRIDE).unflatten(1, (-1, side**2)).mT.flatten(1, 2)
        level = patches.mean(-1, keepdim=True)
        patches = patches - level
        with torch.no_grad():
            best = mixture(patches, noise[:, 0]).argmax(-1, keepdim=True)
        # A weighted bag of a filter's rows is its product with the patch, without a copy of it.
        clean = F.embedding_bag(
            rows.take_along_dim(best, 1).flatten(0, 1),
            filters.flatten(0, 2),
            per_sample_weights=patches.flatten(0, 1),
            mode="sum",
        )
        clean = (
            (clean.view_as(patches) + level).unflatten(1, (images.shape[1], -1)).mT.flatten(1, 2)
        )
        result[:, :, region] += F.fold(clean, strip.shape[2:], side, stride=_STRIDE)
        counts[:, :, region] += F.fold(
            torch.ones_like(clean[:1, : side**2]), strip.shape[2:], side, stride=_STRIDE
        )
    result = (result / counts.clamp_min(1))[..., top : top + height, left : left + width]
    return _decorrelated(result)


def log_likelihood(images: Tensor, mixture: GaussianMixture) -> Tensor:
    """Σ log p(patch) for each pixel of a patch, from patches that do not overlap, `(B,)`."""
    side = math.isqrt(mixture.variances.shape[1])
    patches = F.unfold(_decorrelated(images), side, stride=side).unflatten(1, (-1, side**2)).mT
    return mixture(patches - patches.mean(-1, keepdim=True), 1e-4).logsumexp(-1).sum((1, 2))


def _decorrelated(images: Tensor) -> Tensor:
    """Mirror three colours into brightness and two differences, or back. Noise stays white."""
    if images.shape[1] != 3:
        return images
    normal = torch.full_like(images[:1, :, :1, :1], 3**-0.5)
    normal[:, 0] -= 1
    return images - normal * (images * normal).sum(1, keepdim=True) / (1 - 3**-0.5)


def chambolle(images: Tensor, weight: Tensor, iterations: int = 50) -> Tensor:
    """Minimises ½ ‖u − f‖² + weight × Σ |∇u| by Chambolle's (2004) projection algorithm."""
    gradient, length = Gradient(), 1 / (2 * (images.ndim - 2))

    def step(state: tuple[Tensor], _: int) -> tuple[Tensor]:
        (field,) = state
        edges = gradient(images - gradient.adjoint(field))
        size = (squared_length(edges) + epsilon(images) ** 2).sqrt()
        return ((field + length * edges) / (1 + length * size / weight[..., None]),)

    (field,), _ = iterate(step, (torch.zeros_like(gradient(images)),), Loop(iterations))
    return images - gradient.adjoint(field)
