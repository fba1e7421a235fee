"""A photograph as two layers: what the blur covers, and what stays as it came.

The second is masked while the first is restored, so that it does not ring into it. The judge then
says how much of the restoration each region keeps.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.levels import far_strays
from ...camera.observation import Observation
from ...core.cache import idle
from ...core.kernels import mass, spread
from ...core.pixels import CELL, box_mean, closed, fill_holes, sized
from ...operators.field import KernelField, Kernels, as_channels, changed
from ...regions.cover import continued, in_cells, is_a_subjects, uncovered
from ...regions.judge.judge import Judge
from ...regions.judge.network import share_of
from ...regions.judge.sight import Opinion
from ...regions.map.network import SHARP
from ...regions.map.reading import blur_map
from ...solvers.batch import along_batch, mean, ratio, total
from .subjects import of_subjects
from .tuning import TUNING


def _plain(kernels: Kernels) -> Kernels:
    """Without gradients, and the same for all colours."""
    kernels = changed(kernels, Tensor.detach)
    return kernels.mean(1, keepdim=True) if isinstance(kernels, Tensor) else kernels


class Layers:
    """Of calibrated images under their `kernels`.

    Attributes:
        kept: `(B, 1, H / 8, W / 8)`: one in the cells that stay.
        blurred: Likewise, the cells that surely have the blur.
        points: Likewise, how far a field's points say that they stay.
        judged: Whether each image is a photograph of which the kernel covers a part.
        kernels: With the nearest blurs in place of a judged field's points.
        parted: Under a field, and if a network `may_part` a subject from its scene, whether it does
            so in each image. It needs no mask.
    """

    def __init__(self, observation: Observation, kernels: Kernels, may_part: bool) -> None:
        images, measured = observation.images, observation.measured
        # Holes and hot pixels would pass for sharp things.
        known = observation.masked(~far_strays(images, measured.lowest, measured.highest)) > 0
        self.given = images if idle(~known) else fill_holes(images, known)
        self.white, self.shape = measured.white.detach(), images.shape[2:]
        plain, self.oversampling = _plain(kernels), observation.camera.oversampling
        self.judge = Judge(self._grey(self.given), plain, self.oversampling)
        forecast = self.judge.opinion()
        sharp = box_mean(forecast.cells.sigmoid())
        self.blurred = sharp < TUNING.surely_blurred
        # A kernel that fits nothing of the picture is the caller's choice.
        fitting = mean(forecast.detail * self.blurred) > TUNING.least_fit * mean(forecast.detail)
        self.points = uncovered(plain, self.shape, sharp.shape[2:])
        still = self.points > 0.5
        fitting = fitting | (still.any((2, 3), True) & ~still.all((2, 3), True))
        self.judged = fitting & (observation.camera.photograph > 0) & ~observation.is_perforated()
        self.kept = (((sharp > TUNING.surely_sharp) | still) & self.judged).to(sharp)
        self.kernels, self.parted = continued(kernels, self.judged), None
        if may_part and isinstance(kernels, KernelField):
            self.parted = self.judged & is_a_subjects(plain, self.shape)

    def _grey(self, images: Tensor) -> Tensor:
        return images.detach().mean(1, keepdim=True) / self.white

    @staticmethod
    def _kinds(taps: Tensor) -> Tensor:
        """Whether each kernel is any shake, a thin path, or a wide disk."""
        spreads = spread(taps)
        shakes, paths = (spreads * mass(taps.square()) > least for least in TUNING.thin)
        return torch.cat([shakes, paths, ~shakes & (spreads > TUNING.wide**2 / 2)], 3)

    def _pixels(self, cells: Tensor) -> Tensor:
        return sized(F.interpolate(cells, scale_factor=CELL, mode="bilinear"), self.shape)

    def mask(self) -> Tensor | None:
        """The pixels that the blur covers, or None if that is all."""
        return None if idle(self.kept > 0) else (self._pixels(self.kept) < 0.5).to(self.kept)

    def joined(self, restored: Tensor) -> tuple[Tensor, Tensor]:
        """The result, and the chance `(B,)` that it is better, which is NaN if it is not judged."""
        kept = self.kept if self.parted is None else self.kept * ~self.parted
        if not idle(kept > 0):
            restored = restored.lerp(self.given, self._pixels(kept))
        opinion = self.judge.opinion(grey := self._grey(restored))
        logits = self._heeded(opinion)
        if self.parted is not None:
            read = self.judge.opinion(grey, parted=True).cells
            own = of_subjects(read, self.points, grey - self._grey(self.given))
            logits = own.where(self.parted, logits)
        share = self._pixels(share_of(logits).where(self.judged, 1))
        odds = along_batch(opinion.chance.logit(), share).sub(mean(kept), alpha=TUNING.seams)
        result = self.given.lerp(restored, share)
        if self.parted is not None:
            # That network's own gate never quite shuts. This is less than a step of 16 bits.
            is_same = (result - self.given).abs() < 1e-5 * self.white
            result = self.given.where(is_same & self.parted, result)
        chance = (odds.sigmoid() * self._undone(result)).where(self.judged, torch.nan)
        return result, chance.flatten()

    def _undone(self, result: Tensor) -> Tensor | float:
        """From zero to one, whether a long shake has gone, by the map of a smaller copy.

        A path that is partly right firms edges, which the judge rewards, but leaves them molten.
        """
        if all(sight.pitch == 1 for sight in self.judge.sights):
            return 1.0
        longest, farther, enough = TUNING.long_shake
        taps = as_channels(_plain(self.kernels))
        is_long = (
            12 * mean(spread(taps) * self._kinds(taps)[..., :1])
            > (longest * self.oversampling) ** 2
        )
        read = blur_map(self._grey(result), farther)
        sharp = ratio(total(read.kinds[:, SHARP, None] * read.detail), total(read.detail))
        return (sharp / enough).clamp_max(1).where(is_long, 1)

    def _heeded(self, opinion: Opinion) -> Tensor:
        """The judge's logits, with what the kind of blur says of them."""
        # Under a path, as not under a disk, a narrow gap in what is kept shows as a ghost.
        kinds = in_cells(self._kinds, _plain(self.kernels), self.shape, self.kept.shape[2:])
        shakes, paths, disks = kinds.split(1, 1)
        logits = box_mean(opinion.cells.lerp(closed(opinion.cells, 5), TUNING.closing * paths))
        # A shake is shared, so the better the whole has become, the less a local doubt counts.
        gain = along_batch(opinion.gain.relu(), logits)
        logits = logits + TUNING.goodwill * gain**3 * self.blurred * shakes
        return logits - TUNING.fringe * self.points * shakes - TUNING.depth_doubt * disks
