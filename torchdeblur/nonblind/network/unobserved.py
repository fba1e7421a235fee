"""Residuals for the pixels that were not observed, with which a Wiener filter does not ring.

The best values make rᵀ S r least, where S is the share of each frequency that the filter leaves
unexplained. Descent finds them soon in small holes, but needs hundreds of steps beyond the frame.
There each strip of the margin is solved for outright.
"""

import torch
from torch import Tensor

from ...operators.blur import Blur
from ...operators.field import as_channels
from ...operators.fourier import filtered, laplacian_spectrum, transfer_function
from ...operators.margin import FactoredStrip, strips_of
from ...operators.space_variant import FieldBlur
from ...operators.spectrum import autocorrelation

_COUPLING = 0.004, 0.0015
"""The two parts of a typical μ at a noise of 0.01. One for all steps saves their factorisations."""
_DESCENTS = 3


class Completion:
    """Takes a residual from the observed pixels to the whole grid."""

    def __init__(self, blur: Blur | FieldBlur, mask: Tensor | None, noise: Tensor) -> None:
        self.frame = frame = blur.frame
        power = blur.power() if isinstance(blur, Blur) else _mean_power(blur)
        coupling = _COUPLING[0] + _COUPLING[1] * laplacian_spectrum(frame.grid, power)
        coupling = coupling * (noise / 0.01)
        self.left = coupling / (power + coupling)
        self.holes = None if mask is None else frame.embed(1 - mask)
        self.strips = strips_of(frame, self.left, FactoredStrip)

    def __call__(self, residual: Tensor) -> Tensor:
        residual = ahead = self.frame.embed(residual)
        if self.holes is not None:
            for step in range(_DESCENTS):
                new = ahead - self.holes * self._slope(ahead)
                residual, ahead = new, torch.lerp(residual, new, 1 + (step + 1) / (step + 3))
        for strip in self.strips:
            change = strip.solved(strip.of(self._slope(residual)))
            residual = strip.added(residual.clone(), -change)
        return residual

    def _slope(self, residual: Tensor) -> Tensor:
        return filtered(residual, self.left, self.frame.grid)


def _mean_power(blur: FieldBlur) -> Tensor:
    """One filter for the whole field serves as well as each patch's own, and is far quicker."""
    cells = as_channels(blur.field)
    lags = autocorrelation(cells, cells.shape[2:]) / cells.shape[1]
    return transfer_function(lags, blur.frame.grid).real.relu()
