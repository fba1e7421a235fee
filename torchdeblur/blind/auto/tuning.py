"""Every number that was tuned for the default estimator, with what it trades."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Tuning:
    """Levels are shares of white. A contrast is a pyramid level's typical squared gradient.

    A pair holds the values for the finest level and for the others.
    """

    # The light
    search_gamma: float = 1.25
    """The curve that is assumed until a kernel can test it: between linear data and a JPEG file."""
    bound_tail: float = 0.001
    """The share of the pixels at either end that the range of the blurred image leaves out."""
    bound_reach: float = 4.0
    """The sharp image may lie this many times as far from the median. Less suits pages."""
    saturated_share: float = 0.1
    """A reduced pixel is saturated if this share of its area was."""
    saturated_trust: float = 0.85
    """What a saturated pixel counts for in the choice of a region."""

    # The pyramid and the window
    smallest_image: int = 44
    """Pixels on the short side at the coarsest level. Less finds longer blurs, and more junk."""
    smallest_window: int = 5
    """Pixels of a given window at the coarsest level."""
    windows: tuple[int, ...] = (11, 17, 23, 29, 37, 47, 59, 75, 95, 119, 151, 191)
    """The sides to choose from. A blur that outgrows the last is estimated at a coarser level."""
    windows_a_side: float = 3.3
    """The image must span this many windows, or too little of it is free of the frame."""
    window_room: float = 1.3
    """A given window is widened so until the end: a kernel drifts, and would lose its tail."""
    bright_tap: float = 0.06
    """Taps above this share of the typical one make up a kernel's path."""
    path_island: float = 0.05
    """Groups of them with less than this share of the mass do not."""
    reach: tuple[float, float] = (2.0, 0.25)
    """At a level a path may grow by these pixels plus this share of its extent. More adds junk."""
    least_reach: float = 4.0
    """Pixels, so that a fresh start can spread."""
    region: tuple[int, int] = (512, 288)
    """The least pixels a side. More evidence costs time, and lets the blur vary within it."""
    region_windows: tuple[float, float] = (7.0, 5.0)
    """Its side in windows, where that is more."""
    largest_region: int = 1100
    suspect_extent: int = 333
    """Pixels. A path too long for that region may be the scene's echoes, so the region is asked."""
    lasting_extent: int = 32
    """Pixels of a level that it must span by then. Shorter ones are often junk that fades."""

    # The starts
    knot: float = 1.5
    """The best start runs again with its taps cut off at this many times the typical one."""
    coarse_shares: tuple[float, float, float] = (0.6, 1.0, 2.0)
    """The share of `iterations` one, two and more levels down, where steps cost ever less."""
    overshoot: float = 0.7
    """The share by which those steps are over-relaxed. More goes further, and oscillates."""
    settled: float = 0.03
    """A start stops when a step changes it by this share. More is faster, and misses long blurs."""
    leg: int = 5
    """Steps between those tests. Fewer stop a start sooner, at a chance pause."""
    island: float = 0.03
    """Groups of taps with less than this share of the mass are noise, or a path's faint end."""
    speck: float = 2.0
    """A group with the mass of this many typical taps always stays. Less keeps more of both."""
    haze_cost: float = 0.07
    """In the ranking, the evidence lost for each nat of entropy that faint taps add."""
    misfit_cost: float = 0.08
    """The evidence lost for each factor e in the error of the fit."""
    seniority: float = 0.4
    """The share of its evidence that a start takes upwards. More resists flukes, and news."""

    # Lines and disks
    lengths: tuple[float, ...] = (5, 6, 7, 8, 9, 10.5, 12)
    """Of the straight motions that each level tries, in its pixels."""
    angles: int = 18
    radii: tuple[float, ...] = (1.6, 2.0, 2.4, 2.8, 3.2, 3.6, 4.0, 4.5)
    """Of the defocus disks that it tries."""
    least_shape_evidence: float = 0.03
    """To replace the free kernel at the end, a line or a disk needs this."""
    shape_favour: float = 1.05
    """The factor on its evidence, since free taps also fit the scene. More straightens bends."""
    shape_share: float = 0.85
    """Over all scales it also needs this share of the free kernel's evidence."""
    prunings: tuple[float, ...] = (0.15, 0.3, 0.6)
    """The last kernel is also tried without its taps under these shares of the typical one."""
    pruning_margin: float = 0.012
    """The evidence that this must gain. Less drops more mist, and more faint trails."""

    # Streaks
    streak_window: int = 23
    """Pixels of a level around a light."""
    streak_region: int = 720
    """Pixels a side in which lights are sought."""
    streaks: int = 5
    """The lights that are tried."""
    thickest_streak: int = 7
    """Pixels. Thicker bright shapes are things."""
    faint_streak: float = 0.12
    """Parts under this share of a streak's peak are background."""
    isolation: float = 6.0
    """The power of the share of the nearby light that is a streak's. More prefers lone ones."""
    unsaturated_streak: float = 0.2
    """What a streak counts for if it is not saturated, and so less surely a light."""

    # Local contrast
    neighbourhood: float = 0.7
    """Windows over which the gradients' energy is averaged, to find the busy parts."""
    mean_to_typical: float = 2.7
    """The contrast over the square of the gradients' mean length, which lights hardly sway."""
    levelling: float = 0.75
    """The power of that energy by which thresholds rise and weights fall. One levels fully."""

    # The L0 image step
    stages: int = 6
    """Thresholds in a step. More find edges more exactly, and cost an FFT pair each."""
    stage_pixels: int = 8
    most_stages: int = 9
    """An edge takes longer to form under a long blur, so the refinement has a stage for so many
    pixels of its window, up to this number."""
    first_threshold: float = 100.0
    """In contrasts: hardly any edge passes at first."""
    last_threshold: tuple[float, float] = (0.1, 0.2)
    weight: float = 0.25
    """The cost of an edge, in contrasts. More gives surer edges, but fewer."""
    noise_weight: float = 1.0
    """Added to it, in noise variances."""
    least_contrast: float = 1e-3
    """Added to the contrast, so that a flat scene's faint edges do not count."""
    contrast_growth: float = 1.4
    """For strict starts, that floor grows so with each coarser level."""
    strict_levels: int = 5
    """The levels over which strictness builds up."""
    noise_contrast: float = 2.0
    """Added to the contrast, in noise variances."""
    refined_contrast: float = 0.28
    """The share of the contrast left for the last alternations, which fainter edges refine."""
    refined_noise: float = 4.0
    """Noise variances that are added back, or those fainter edges would be noise."""

    # The kernel step
    rim: float = 0.26
    """Windows by which edges keep clear of the frame, where they leave streaks in the kernel."""
    rims_a_side: int = 12
    """The rim is at most the image's side over this."""
    kernel_steps: int = 20
    """FISTA steps. More converge further, at a small FFT pair each."""
    curvature_steps: int = 3
    """Alternations that share one measure of the edges' spectrum. More lets it go stale.

    The finest level shares none, since no later level would take the scene's lines out again.
    """
    smoothing: tuple[float, float] = (0.6, 1.5)
    """The kernel's roughness penalty in noise variances, in the refinement and before it."""
    least_noise: float = 0.003
    """Added to the noise there: compression hides it on flat ground, and leaves it at edges."""
    ridge: tuple[float, float] = (0.02, 0.1)
    """In the edges' energy. More thickens the path, and less breaks it into specks."""
    significance: tuple[float, float] = (0.9, 2.0)
    """Standard errors off every tap, for lenient and strict starts. More drops junk, and trails."""
    relief: float = 0.6
    """The rate at which that fades as a tap's neighbours rise above the error, sparing the path."""
    echo: float = 0.5
    """The weight in that error of the pull on empty taps. More suits text, and less long blurs."""
    sparsity: tuple[float, float] = (0.012, 0.04)
    """A further L1 weight for strict starts, at the middle levels and at the coarse ones."""
    coarse_depth: int = 3
    """The first of those coarse levels."""
    faint_tap: float = 0.06
    """Taps under this share of the typical one are dropped."""
    refined_tap: float = 0.4
    """In the refinement the typical tap is at least this over the window's side, and not 1."""
    balance: float = 3.0
    """Frequencies richer than this many times the mean count less, as those of long lines."""
    balanced_levels: int = 2
    """At coarser levels those frequencies are all there is to go by."""

    # The density of poses
    plane_gap: float = 2.0
    """Pixels by which the corners move from one plane to the next. Less is finer, and slower."""
    roll_span: float = 0.3
    """Windows by which they may move either way."""
    poses: int = 14
    """Poses in a step, for each pixel of the window's side. More admit thicker paths, and mist."""
    newcomers: float = 0.5
    """The worth of the hardest pull on an empty pose, where that of the fullest pose is one."""
    newcomers_pace: float = 0.1
    """The share of the fullest pose's step length that empty ones get."""
    density_steps: int = 40
    pose_cost: tuple[float, float] = (1.2, 2.5)
    """Factors on a kernel's L1 weight at the two finest levels and the others: a density has more
    places for noise to fill."""
    cells: int = 48
    """Kernels in the field. More follow a strong roll better, and slow the restoration."""

    # Its patches and levels
    patches: int = 20
    patch_share: float = 0.2
    """A patch's side in diagonals. More holds more edges, and more change of the blur."""
    largest_patch: int = 200
    patch_windows: float = 2.5
    """Its least side, in windows."""
    smallest_field: int = 100
    """Pixels on the short side at the coarsest level. A picture needs twice as many."""
    contested: int = 170
    """Up to this short side a level tries all its starts."""
    field_steps: tuple[int, int] = (6, 8)
    """Alternations at the last level and at the others."""
    field_room: tuple[tuple[float, int], ...] = ((1.2, 6), (1.5, 6))
    """A window is this many extents, plus pixels: at the finer levels and at the coarse ones."""
    least_field_window: int = 17
    rival_window: int = 29
    """The most that the single kernel can ask for: its junk would make a field slow."""
    last_field_window: int = 40
    """The level with a wider window is the last, and its field is enlarged."""
    bulk: tuple[float, float] = (0.1, 3.0)
    """A path counts as at most this many times its span without this share at either end."""
    hard_knot: float = 0.6
    """As `knot`, for a further start."""
    field_seniority: float = 0.6
    """As `seniority`."""

    # Its sweeps and knots
    beyond_doubt: float = 0.8
    """Under this confidence sweeps are tried, and so is a search without the sharp subject. More
    finds more roll, and costs time."""
    longest_sweep: int = 7
    """Pixels of a level. A hand is steady only roughly, so longer lines earn no evidence."""
    swept_window: int = 21
    """Holds such a line at the next level."""
    knotted: float = 0.55
    """The haze above which a density is untied. Less bends good paths to the scene's spectrum."""
    untying_spread: float = 0.1
    """The share that first goes to the neighbours, so that the path can shift."""
    untying_paces: tuple[float, ...] = (0.4, 0.4, 0.3, 0.3, 0.2, 0.2, 0.1, 0.1)
    untying_steps: int = 3
    """Alternations that follow, since the spectrum knows nothing of phase."""
    untying_gain: float = 0.005
    """The evidence that must remain gained after those."""

    # Each patch's own kernel
    tether: float = 0.1
    """The pull towards the model's kernel, in the edges' energy. Less fits depth, and noise."""
    correction_steps: int = 4
    correction_reach: float = 0.1
    """Diagonals over which a patch's correction of the density spreads."""
    correction_fading: float = 0.1
    """The weight of no correction, which wins far from all patches."""

    # Free kernels
    fitting_evidence: float = 0.02
    """A blur with this much over the frame is kept without a trial. More costs time."""
    long_cells: float = 0.8
    """A field's length is that which this share of its cells stay within."""
    shortest_free: int = 12
    """Pixels. A shorter blur has no room to differ."""
    free_extents: tuple[int, int] = (14, 30)
    """Pixels that the blur spans at the first level and, at most, at the last.

    From a coarser level a path can move further, but takes in the shapes of the scene.
    """
    free_room: tuple[float, int] = (1.4, 6)
    """As `field_room`."""
    free_patches: tuple[int, float] = (24, 3.0)
    """As `patches` and `patch_windows`."""
    free_steps: int = 10
    free_reach: float = 0.12
    """Diagonals over which patches draw each other."""
    free_blend: float = 0.04
    """The same for the blend in each cell."""
    free_gain: float = 0.015
    free_difference: float = 0.035
    """The evidence that they must gain on the given blur, and on those from the opposite side.

    Fitted to each patch, they gain a little even on a uniform blur, whose picture they make worse.
    """

    # Its streaks
    field_streaks: int = 12
    widest_streak: int = 31
    """Pixels of a window beyond which streaks are too long and thick to read."""
    streak_power: float = 6.0
    """The power of a cosine that makes it an agreement. More tells shapes apart more strictly."""
    streak_rounds: int = 4
    streak_cost: float = 0.1
    """The L1 weight in their fit, in peaks of the kernel."""
    anchor: float = 0.3
    """The weight of agreeing streaks beside the edges. More resists collapse, but thickens."""

    # The choice between one kernel and a field
    probed_extent: float = 14.0
    """Pixels that the blur spans at the level of the probe."""
    probe_steps: int = 4
    convincing: float = 0.055
    """With less evidence a kernel gets the full search, whatever the probe says."""
    clear_variation: float = 3.0
    """Standard errors. Less finds slighter roll, and spends time on pictures without."""
    least_variation_error: float = 1e-4
    clear_agreement: float = 0.2
    chance_agreement: float = 0.1
    """What bright shapes that are no streaks can reach."""
    least_margin: float = 0.003
    """The evidence that a field with clear streaks must gain at some level."""
    clear_margin: float = 0.015
    """The same for one without those or clear roll, on average."""
    last_levels: int = 4
    """The levels that count in that choice."""
    variation_worth: float = 0.002
    """In the ranking, the evidence that a standard error of variation is worth."""
    streak_worth: float = 0.15
    """The same for full agreement with the streaks."""
    field_haze_cost: float = 0.02
    """As `haze_cost`, beyond the usual haze."""
    usual_haze: float = 0.4

    # A sharp subject
    crisp: float = 0.2
    """In every direction, its second differences over 2 pixels have this share of those over 6."""
    crisp_outline: float = 0.15
    """The same for its outline, over all directions together."""
    subject_growth: int = 8
    """Steps of two cells along it, for a second search. It also takes some background."""
    faint_subject: float = 0.06
    """Second differences under this level are too faint to tell."""
    least_subject: float = 0.015
    """The share of the picture that must be crisp."""
    least_background: float = 0.15
    """The share that must be soft, and yet show something."""
    unconvinced: float = 0.5
    """A search of only a part of the picture must exceed this confidence."""
    hint_of_shake: float = 0.015
    """With this evidence for a blur behind the subject, the picture is not called sharp."""
    thinness: float = 1.6
    """A disk scores one. A rounder blur behind a sharp subject was the photographer's choice."""

    # The evidence
    sectors: int = 12
    """Directions in which the scene's power is fitted freely. More leave the kernel less credit."""
    band_width: float = 0.2
    """The same for frequencies, in cycles a pixel between the knots."""
    highest_frequency: float = 0.4
    """Cycles a pixel. Beyond it compression and a blur that varies drown the kernel's mark."""
    leakage: float = 0.35
    """The share of a kernel's mean power that fills its zeros. Less favours kernels with none."""
    evidence_windows: int = 4
    """The spectrum is resolved as by a picture this many windows wide."""

    # The confidence
    sharpness: Mapping[str, float] = field(
        default_factory=lambda: {
            "evidence": -3.25,
            "steadiness": -3.94,
            "crispness": 3.12,
            "fine crispness": 1.44,
            "constant": -3.31,
        }
    )
    """The logistic weights for the chance that a picture is sharp."""
    success: Mapping[str, float] = field(
        default_factory=lambda: {
            "evidence": 2.7,
            "steadiness": 6.16,
            "extent": -2.07,
            "haze": -3.04,
            "constant": 11.08,
        }
    )
    """The same for the chance that a blurred picture gains from its kernel."""
    field_success: Mapping[str, float] = field(
        default_factory=lambda: {
            "evidence": 0.87,
            "variation": 0.61,
            "haze": -2.89,
            "constant": 2.63,
        }
    )
    """The same for a field."""
    review: Mapping[str, float] = field(
        default_factory=lambda: {
            "promise": 0.64,
            "field": -0.88,
            "phase": 30.22,
            "evidence": 8.4,
            "extent": -0.21,
            "haze": -2.81,
            "constant": 1.29,
        }
    )
    """The same for the blur that was chosen, whose `promise` is the log-odds from those above."""
    least_doubt: float = 0.01
    """That promise counts as no surer than this, since a field's variation has no bound."""
    review_damping: float = 0.02
    """The roughness penalty of the review's filter. Less tests finer detail, and more noise."""
    surely_sharp: float = 0.9
    """Above this chance a picture is called sharp. Less calls slight and uneven blurs so too."""
    least_detail: float = 3.0
    """It must also change over a few pixels by this many times as much as its noise does."""
    hopeless: float = 0.1
    """Under this confidence the kernel is dropped. More does less harm, and less good."""
    faint_evidence: float = 0.01
    """Evidence under this is as good as none."""
    crisp_neighbourhood: float = 8.0
    """Pixels over which the contrast is levelled before the crispness is measured."""


TUNING = Tuning()
