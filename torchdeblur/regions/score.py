"""The one score of a blur: by how much it raises the log-likelihood of a patch over no blur's.

Alternation can fit a kernel to a sharp image that it invented, so the score has no such image. It
is the marginal likelihood under a Gaussian prior on the gradients (Levin et al. 2011), in Whittle's
form,

    − Σ log V + P / V,    V = S |K|² + N,

for the patch's power spectrum P, the scene's S and the noise's N. That is blind to phase, so a term
for the sparsity of real gradients is added: how much sparser they get when K's phase is undone, as
in minimum entropy deconvolution (Wiggins 1978).
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..camera.patches import noise_spectrum
from ..camera.spectrum import TINY, polar
from ..core.resampling import linear
from ..operators.fourier import fast_size, fft, ifft, laplacian_spectrum, power, transfer_function
from .patches import Patches, differences, local_contrast, squared_length, summed

_SECTORS, _KNOTS = 12, 3
"""Directions and frequencies at which S is fitted freely. More leave the kernel less credit."""
_HIGHEST = 0.4
"""Cycles a pixel. Beyond it compression and a blur that varies drown the kernel's mark."""
_LEAKAGE = 0.35
"""The share of a kernel's mean power that fills its zeros. Less favours kernels with none."""
_LEVELLING = 6.5
"""Pixels over which the contrast is levelled, so that all parts of a patch have a say."""
_DAMPING = 0.02
"""The roughness penalty of the filter that tests the phase."""
_SPARSITY = 0.4
"""The weight of that test, fitted to rank simulated candidates by their likeness to the truth."""


class Score:
    """Of kernels up to `window` wide. The patches have one light. Results are `(B, R, P)`.

    Attributes:
        detail: How much each patch shows beyond its noise, over their mean, `(B, 1, P)`.
    """

    def __init__(self, patches: Patches, window: int) -> None:
        light, self.whole = patches.light, patches.light.shape[3:]
        side = min(fast_size(3 * window), self.whole[0])
        self.grid = grid = side, side
        trust = patches.gradient_trust()
        gradient = differences(light) * trust
        edge = (patches.inset[..., 1:, :-1] * (6 / self.whole[0])).clamp(0, 1)
        energy = squared_length(gradient)
        # Noise alone gives a squared gradient four times its variance.
        detail = (energy.mean((2, 3, 4)) - 4 * patches.noise.flatten(1).square()).relu()
        detail = detail.sqrt()[:, None] + TINY**0.5
        self.detail = detail / detail.mean(2, keepdim=True)
        level = local_contrast(energy, trust, _LEVELLING).rsqrt()
        level = level * (edge * (math.pi / 2)).sin().square()
        self.weights, self.spectrum = (level * trust).square(), fft(light, self.whole)

        # Blackman and Tukey's estimate: the correlation, tapered to the lags that matter.
        lags = ifft(power(fft(gradient * level, self.whole)).sum(2, keepdim=True), self.whole)
        lags = lags.roll((side // 2,) * 2, (3, 4))[..., :side, :side]
        taper = torch.hann_window(side, device=light.device, dtype=light.dtype).sqrt()
        observed = fft(lags * (taper[:, None] * taper), grid).abs()
        observed = observed / (summed(self.weights) + TINY)
        radius, sector = polar(grid, _SECTORS, light)
        floor = noise_spectrum(patches.noise, patches.grain, radius)
        floor = floor * laplacian_spectrum(grid, light) + TINY
        observed = observed.maximum(0.3 * floor + 1e-3 * observed.mean((3, 4), keepdim=True))

        self.band = radius.flatten().argsort(stable=True)[
            : int(math.pi / 2 * (_HIGHEST * side) ** 2)
        ]
        radius, sector, self.observed, self.floor = (
            x.flatten(-2)[..., self.band]
            for x in (radius, sector, observed[:, None, :, 0], floor[:, None, :, 0])
        )
        numbers = torch.arange(_SECTORS, device=light.device)
        knots = linear(radius[:, None, None] * ((_KNOTS - 1) / _HIGHEST) - numbers[:_KNOTS])
        self.cells = (knots * (sector[:, None, None] == numbers[:, None])).flatten(1)

    def __call__(self, kernels: Tensor) -> Tensor:
        """For kernels `(B, R, P or 1, h, w)`."""
        return self.evidence(kernels) + self.sparsity(kernels)

    def evidence(self, kernels: Tensor) -> Tensor:
        """The Gaussian term, for each frequency.

        S is fitted by Fisher's scoring, so a kernel earns little for merely smoothing, or for
        echoing the lie of the scene.
        """
        cells, observed, floor = self.cells, self.observed, self.floor
        tiny = cells.new_full(cells.shape[1:], TINY)

        def refitted(signal: Tensor, wanted: Tensor, given: Tensor) -> Tensor:
            more, less = (F.linear(x, cells.mT, tiny) for x in (wanted, given))
            return signal * ((more / less).log() @ cells.mT).exp_()

        response = power(fft(kernels, self.grid)).flatten(3)[..., self.band]
        response = response.add(kernels.square().sum((3, 4))[..., None], alpha=_LEAKAGE)
        response = F.pad(response, (0, 0, 0, 0, 1, 0), value=1.0)
        signal = refitted(response, observed, response)
        for _ in range(3):
            variance = signal + floor
            share = (signal / variance).add_(1e-3)
            signal = refitted(signal, (share * observed).div_(variance), share)
        variance = signal + floor
        surprise = variance.log().addcdiv(observed, variance).mean(3)
        return surprise[:, :1] - surprise[:, 1:]

    def sparsity(self, kernels: Tensor) -> Tensor:
        """The term for the phase: the fall of log(‖∇u‖₁ / ‖∇u‖₂) under a Wiener filter.

        It is measured against a filter of the same power and no phase.
        """
        otf = transfer_function(kernels, self.whole)[:, :, :, None]
        response = power(otf)
        damped = response.add(laplacian_spectrum(self.whole, kernels) + TINY, alpha=_DAMPING)

        def spread(numerator: Tensor) -> Tensor:
            image = ifft(self.spectrum[:, None] * (numerator / damped), self.whole, spent=True)
            squares = squared_length(differences(image)).mul_(self.weights[:, None])
            return summed(squares.sqrt()) * (summed(squares) + TINY).rsqrt() + TINY

        return _SPARSITY * (spread(response.sqrt()) / spread(otf.conj())).log()[..., 0, 0, 0]
