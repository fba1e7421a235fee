"""Every number that was tuned for the default restoration, with what it trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Levels are shares of white."""

    windows: tuple[int, ...] = (1, 9, 15, 31, 47, 71, 103, 151, 191)
    """A kernel is padded to the next of these, so that a batch falls into few groups."""

    variation_steps: int = 30
    """Iterations where total variation is the prior."""

    # The learned prior
    warming: tuple[int, int] = (10, 16)
    """Iterations of total variation before the learned prior, in grey and in colour."""
    blend: float = 0.35
    """Their share in a noiseless result. More suits real cameras, and less exact simulations."""

    # Photographs and measurements
    empty_level: float = 0.04
    """Pixels within this share of the range from the darkest, noise aside, are empty ground."""
    empty_share: float = 0.5
    """With more of them an image shows glowing things. Less takes dark scenes for such."""
    bright_share: float = 0.08
    """With more pixels in the upper half of the range, those things are surfaces and no points."""
    shared_edges: float = 0.55
    """The least correlation between the edges of natural colours. Less admits dyes that overlap."""
    likeness: float = 0.95
    """A PSF has this cosine with a Gaussian or with its half turn. Less takes shake for one."""
    longest_core: float = 2.5
    """Its core is at most this many times as long as wide."""
    wings: float = 3.2
    """A kernel with this many times more faint taps than plain ones comes of diffraction."""
    even_disk: float = 1.22
    """Σ k³ / (Σ k²)² is under this for a disk with a soft rim. A Gaussian has 4 / 3."""

    # Parts that the blur does not fit
    misfit_pixels: float = 4e6
    misfit_kernel: int = 64
    """They are sought on a copy with at most those pixels, and a kernel of at most this side."""
    smallest_misfit: int = 128
    """Pixels on its short side, under which the statistics are too poor."""
    misfit_band: float = 0.35
    """Cycles a pixel. Finer detail is mostly noise."""
    misfit_leakage: float = 0.1
    """The share of a kernel's mean power that fills its zeros. Less trusts the kernel more."""
    misfit_noise: float = 1.5
    """Noise variances that count as chance."""
    misfit_spill: float = 0.05
    """The share of the most energy nearby that the inverse filter may carry into a cell."""
    faint_misfit: float = 0.008
    """Gradients under this level hardly ring."""
    misfit_odds: float = 0.15
    """A part begins above these odds. Less finds softer subjects, and leaves more blur."""
    fitting_odds: float = -0.3
    """It grows until they fall to these, under which a cell fits."""
    outline_share: float = 0.6
    """Or to this share of such cells' median. More finds faint outlines, and leaves more blur."""
    misfit_clipped: float = 0.02
    """It does not begin where a larger share is saturated or masked, unless as much is print."""
    misfit_stripes: float = 0.8
    """It does not begin on stripes more coherent than this. Less misses more plain subjects."""
    misfit_share: float = 0.4
    """Of the 25 cells around one where a part begins."""
    misfit_quorum: float = 0.8
    """Saturated cells abstain, down to this share. Less takes some lights for subjects."""
    least_misfit: float = 0.003
    """The share of the picture that such cells must cover."""
    misfit_growth: int = 32
    misfit_gap: int = 13
    """Cells by which a part grows, and across which it closes."""


TUNING = Tuning()
