"""Mixtures of zero-mean Gaussians, for image gradients and for patches."""

import math
import zipfile
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from ..core.cache import cuts
from ..core.settings import count

FORMAT_VERSION = 1
_FITTED = Path(__file__).parent / "fitted"
_CHUNK = 1024


class GaussianMixture(nn.Module):
    """Σⱼ πⱼ N(0, Uⱼ diag(σⱼ²) Uⱼᵀ) in D dimensions.

    Args:
        weights: π, `(J,)`.
        variances: σ², `(J, D)`, or `(J,)` in one dimension.
        bases: The eigenvectors U as columns, `(J, D, D)`. The axes by default.
    """

    weights: Tensor
    variances: Tensor
    bases: Tensor

    def __init__(self, weights: Tensor, variances: Tensor, bases: Tensor | None = None) -> None:
        super().__init__()
        variances = variances[:, None] if variances.ndim == 1 else variances
        components, size = variances.shape
        if bases is None:
            bases = torch.eye(size).to(variances).repeat(components, 1, 1)
        if weights.shape != (components,) or bases.shape != (components, size, size):
            raise ValueError("a mixture's weights, variances and bases are (J,), (J, D), (J, D, D)")
        if not ((weights > 0).all() and (variances > 0).all() and bases.isfinite().all()):
            raise ValueError("a mixture's weights and variances must be positive")
        for name, value in {"weights": weights, "variances": variances, "bases": bases}.items():
            self.register_buffer(name, value)

    def forward(self, samples: Tensor, noise: Tensor | float = 0.0) -> Tensor:
        """log πⱼ N(x; 0, Σⱼ + noise² I) for samples `(..., N, D)`, as `(..., N, J)`.

        `noise` is a number, or `(..., 1, 1)`.
        """
        variances = self.variances.to(samples) + noise**2
        whitening = self.bases.to(samples).transpose(0, 1) * variances.rsqrt().unsqueeze(-3)
        whitening = whitening.flatten(-2)
        volume = (2 * math.pi * variances).log().sum(-1).unsqueeze(-2)
        # On a CPU, a chunk's projections stay in the cache.
        parts = samples.split(_CHUNK if cuts(samples) else 64 * _CHUNK, -2)
        lengths = [
            torch.linalg.vector_norm((x @ whitening).unflatten(-1, self.variances.shape), dim=-1)
            for x in parts
        ]
        return self.weights.to(samples).log() - (torch.cat(lengths, -2).square() + volume) / 2

    def improved(self, samples: Tensor) -> Self:
        """The mixture after one step of EM on samples `(N, D)` (Fong's eqs. 2.5, 2.12 and 2.14)."""
        # The floors keep an unused component, and a direction without variance, valid.
        shares = self(samples).softmax(1).clamp_min(1e-12)
        counts = shares.sum(0)
        moments = []
        for share in shares.T:
            members = share > 1e-4 * share.max()
            moments.append((samples[members].T * share[members]) @ samples[members])
        variances, bases = torch.linalg.eigh(torch.stack(moments) / counts[:, None, None])
        return type(self)(
            counts / counts.sum(), variances.clamp_min(1e-5 * samples.square().mean()), bases
        )

    @classmethod
    def fit(cls, samples: Tensor, components: int = 4, iterations: int = 100) -> Self:
        """Fit samples `(N,)` or `(N, D)` by EM, starting from components of rising variance."""
        samples = samples.detach().reshape(len(samples), -1)
        if len(samples) < count("components", components) or not 0 < samples.norm() < math.inf:
            raise ValueError("a fit needs more samples than components, finite and not all zero")
        groups = samples[samples.norm(dim=1).argsort()].tensor_split(components)
        variances, bases = torch.linalg.eigh(torch.stack([g.T @ g / len(g) for g in groups]))
        floor = 1e-3 * samples.square().mean()
        mixture = cls(
            samples.new_full((components,), 1 / components), variances.abs() + floor, bases
        )
        for _ in range(iterations):
            mixture = mixture.improved(samples)
        return mixture

    def save(self, path: str | PathLike[str]) -> None:
        """Write a NumPy archive of `version`, `weights`, `variances` and `bases`."""
        arrays = {name: value.detach().cpu().numpy() for name, value in self.named_buffers()}
        with open(path, "wb") as file:
            np.savez(file, allow_pickle=False, version=FORMAT_VERSION, **arrays)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        try:
            with np.load(path, allow_pickle=False) as archive:
                version = int(archive["version"])
                if version == FORMAT_VERSION:
                    return cls(
                        *(torch.from_numpy(archive[k]) for k in ("weights", "variances", "bases"))
                    )
        except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is not a saved mixture: {error}") from None
        raise ValueError(f"{path} has format version {version}: upgrade torchdeblur to read it")

    @classmethod
    def of_patches(cls) -> Self:
        """The shipped mixture of 8 × 8 patches, less their means, of images in [0, 1]."""
        return cls.load(_FITTED / "patches.npz")

    @classmethod
    def of_gradients(cls) -> Self:
        """The shipped mixture of the differences between neighbours in images in [0, 1]."""
        return cls.load(_FITTED / "gradients.npz")
