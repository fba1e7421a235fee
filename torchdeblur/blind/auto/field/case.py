"""The case for a field against a single kernel, as it builds up over the levels."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....solvers.driver import mapped
from ..confidence import Signs
from ..tuning import TUNING
from .level import Marks


class Case(NamedTuple):
    """The case for a field: at each level so far, `(B, levels)`, the lead's marks.

    Its `margin` is its evidence less the single kernel's.
    """

    evidence: Tensor
    variation: Tensor
    agreement: Tensor
    margin: Tensor

    @classmethod
    def blank(cls, like: Tensor) -> "Case":
        return cls(*like.new_zeros(4, len(like), 0))

    def extended(self, marks: Marks, margin: Tensor) -> "Case":
        latest = Case(marks.evidence, marks.variation, marks.agreement, margin)
        return mapped(lambda old, new: torch.cat([old, new[:, None]], 1), self, latest)

    def is_promising(self) -> Tensor:
        """Whether roll shows at the last level, or streaks or the spectrum prefer the lead."""
        return (
            (self.variation[:, -1:] > TUNING.clear_variation).any(1)
            | (self.agreement > TUNING.clear_agreement).any(1)
            | (self.margin[:, -1:] > TUNING.clear_margin).any(1)
        )

    def is_made(self) -> Tensor:
        """Whether roll shows, or the field gains evidence: a little if streaks show, else much.

        Clear roll needs no gain, since the spectra may prefer a wrong kernel to a field that is
        nearly right. The confidences then decide.
        """
        margins = self.margin[:, -TUNING.last_levels :]
        rolls = self.signs()["variation"] > TUNING.clear_variation
        streaks = self.agreement.amax(1) > TUNING.clear_agreement
        gains = margins.amax(1) > TUNING.least_margin
        return rolls | (streaks & gains) | (margins.mean(1) > TUNING.clear_margin)

    def signs(self) -> Signs:
        return {
            "evidence": (self.evidence.amax(1).relu() + TUNING.faint_evidence).log(),
            "variation": self.variation[:, -TUNING.last_levels :].mean(1),
        }
