"""Every number that was tuned for the default estimator, with what it trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Levels are shares of white. A contrast is a level's typical squared gradient."""

    gamma: float = 2.2
    """The power that undoes the display curve."""
    paper_margin: float = 3.5
    """Noise deviations by which a page's brightest pixel exceeds its paper."""

    # The region
    least_region: int = 448
    """Pixels a side. More evidence costs time, and lets the blur vary within it."""
    region_kernels: int = 9
    """Its side in kernels, where that is more."""
    region_cell: int = 4
    """The reduction at which edges are judged: noise is weak, and a blurred edge still an edge."""
    faint_edge: float = 0.05
    """Edges above this level count by their height and not its square, so lamps do not decide."""

    # The window
    windows: tuple[int, ...] = (31, 43, 59, 81, 111)
    """The sides to choose from, in pixels. The smallest serves every smaller blur as well."""
    windows_a_side: float = 3.6
    """The image must span this many windows, or too little of it is free of the frame."""
    probe_window: int = 28
    """Pixels: the largest window on the reduced copy. More sees finer paths, and is slower."""
    probe_floor: float = 0.1
    """Taps under this share of the peak do not count towards the blur's extent."""
    probe_island: float = 0.05
    """Nor do islands with less than this share of the mass."""
    probe_tail: float = 0.015
    """Nor this share of the mass at either end."""
    window_growth: float = 1.9
    """The window for each pixel of extent: a long blur has a faint tail that the copy hides."""
    window_offset: float = 12.0
    """Pixels taken off again, for the width that the reduction adds."""
    window_room: float = 1.3
    """A large given window is widened so: a kernel drifts, and would lose an end."""
    roomy_windows_a_side: int = 5
    """But only while the region spans this many."""

    # The starts
    most_starts: int = 6
    """Candidates at the coarse levels. More fail less often, and cost time."""
    smallest_window: int = 5
    """Pixels, at the coarsest level."""
    island: float = 0.03
    """Groups of taps with less than this share of the mass are noise, or a path's faint end."""

    # The L0 image step
    stages: int = 7
    """Thresholds in a step. More find edges more exactly, and cost an FFT pair each."""
    first_threshold: float = 100.0
    """In contrasts: hardly any edge passes at first."""
    threshold_fall: tuple[float, float] = (1e-3, 2e-3)
    """The last threshold over the first, at the finest level and at the others."""
    weight: float = 0.3
    """The cost of an edge, in contrasts. More gives surer edges, but fewer."""
    noise_weight: float = 2.0
    """Added to it, in noise variances."""
    least_contrast: float = 1e-3
    """Added to the contrast, so that a flat scene's faint edges do not count."""
    contrast_growth: float = 1.4
    """For strict starts, that floor grows so with each coarser level."""
    noise_contrast: float = 5.0
    """Added to the contrast, in noise variances."""
    refined_contrast: float = 0.45
    """The share of the contrast left for the last alternations, which fainter edges refine."""

    # The kernel step
    rim: float = 0.26
    """Windows by which edges keep clear of the frame, where they leave streaks in the kernel."""
    rims_a_side: int = 12
    """The rim is at most the image's side over this."""
    kernel_steps: int = 20
    """FISTA steps. More converge further, at a small FFT pair each."""
    smoothing: tuple[float, float] = (8.0, 3.0)
    """The kernel's roughness penalty in noise variances, before and during the refinement."""
    ridge: tuple[float, float] = (0.02, 0.1)
    """In the edges' energy, at the finest level and at the others. More thickens the path."""
    sparsity: tuple[float, float, float] = (0.01, 0.012, 0.04)
    """The L1 weight at the finest, middle and coarse levels. More drops specks and faint trails."""
    coarse_depth: int = 3
    """The first of those coarse levels."""
    page_sparsity: float = 0.05
    """Added on a page, whose letters would soak into the kernel."""
    faint_tap: float = 0.045
    """Taps under this share of the typical one are dropped."""
    refined_tap: float = 0.4
    """In the refinement the typical tap is at least this over the window's side, and not 1."""
    balance: float = 3.0
    """Frequencies richer than this many times the mean count less, as those of long lines."""

    # The evidence
    sectors: int = 6
    """Directions in which the scene's power is fitted freely. More leave the kernel less credit."""
    bands: int = 6
    """The same for bands, each a tenth of a cycle a pixel wide."""
    leakage: float = 0.02
    """The share of a kernel's mean power that fills its zeros, since no estimate is exact."""

    # The confidence
    convincing: float = 0.07
    """The evidence, in nats a frequency, above which sharp pictures were not seen to go."""
    evidence_spread: float = 0.03
    """The evidence that multiplies the odds by e."""
    refuting: float = -0.01
    """Under this evidence a kernel is worse than none."""
    crisp: tuple[float, float] = (0.3, 0.24)
    """The crispness of a sharp picture, with and without convincing evidence of blur."""
    compact: float = 0.7
    """Without such evidence, a kernel with this share in 3 × 3 taps is the prior's own blob."""
    featureless: float = 1.5
    """A picture whose variance is under this many noise variances holds nothing."""


TUNING = Tuning()
