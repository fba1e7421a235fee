"""Every number that was tuned for the default restoration, with what it trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Levels are shares of white."""

    # The energy
    weight: float = 1.35
    """TV's weight at a variance of one. More gives less noise and ringing, and less texture."""
    weight_power: float = 0.78
    """The power of the error's variance with which that weight grows."""
    channel_power: float = 0.25
    """The same for the number of channels, which share their edges."""
    least_error: float = 0.003
    """A deviation added to the noise, for what the kernel gets wrong and nothing shows."""
    toe: float = 0.1
    """Under this value the curve's slope levels off. Less is truer, and converges more slowly."""
    perception: float = 0.5
    """Added to gamma for the prior. More forbids dark rings, and smooths the shadows."""
    chroma: float = 0.5
    """The extra weight on changes of colour. More hides coloured blotches, and thin colours."""
    huber: float = 10.0
    """Huber's limit near highlights, in TV's weights. Less rings less, and sharpens less."""
    least_huber: float = 1e-4
    """Added to the limit, so that the data keep some say at a weight of zero."""
    tightest_kernel: float = 0.4
    """With a tap above this share, a lone bright pixel may be a star and is not left out."""

    # Photographs and measurements
    warming: int = 20
    """Iterations of total variation before the learned prior. Fewer leave rings around lamps."""
    warm: float = 0.022
    """They end halfway if a step changes the light by less than this share, as without lamps."""
    blend: float = 0.35
    """Their share in a noiseless result. More suits real cameras, and less exact simulations."""
    blended_noise: float = 0.007
    """The noise at which that share is halved."""
    empty_level: float = 0.04
    """Pixels within this share of the range from the darkest, noise aside, are empty ground."""
    empty_share: float = 0.5
    """With more of them an image shows glowing things. Less gives dark scenes total variation."""

    # The floor
    floor_noise: float = 4.0
    """Noise deviations by which the darkest pixel nearby may lie under the ground by chance."""
    floor_depth: float = 1.5
    """How much deeper a dark mark may be than it looks, in roots of the kernel's tap count."""
    burnt_out: tuple[float, float] = (0.9, 0.98)
    """The floor rises to white between these shares of a pixel's light on saturated ones. Less
    fattens lamps, and more lets rings cut holes in lit letters."""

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

    # The speed of ADMM
    threshold: float = 0.1
    """The length by which a step shrinks gradients."""
    floor_coupling: float = 0.003
    """The coupling of the floor. More enforces it sooner, and slows the rest."""

    # The trial restorations
    trial_region: tuple[int, int] = (288, 768)
    """The least and the most pixels a side. Between them it is `trial_kernels` kernels wide."""
    trial_kernels: int = 5
    smallest_trial: int = 64
    """Pixels a side under which an image shows too little of its curve, and counts as linear."""
    trial_steps: int = 12
    gammas: tuple[float, ...] = (1.0, 1.5, 2.0)
    """The curves to choose from."""
    gamma_leans: tuple[float, ...] = (0.025, 0.08)
    """The leans that part them. Too bent a curve does more harm than too straight a one."""
    saturated_lean: float = 0.04
    """Added for a saturated picture, which a camera has most likely made."""
    grey_lean: float = -0.05
    """Added if an image is not in colour: such data are mostly linear."""
    dazzled_doubt: float = 0.99
    """The share of their say that pixels near saturated ones lose: they ring under any curve."""
    faint_gradient: float = 0.02
    """In the lean, gradients under this level count as flat."""
    misfit: float = 1.8
    """What a kernel's misfit counts for beside noise: it rings, which is uglier than grain."""
    largest_misfit: float = 0.015
    """The allowance levels off here: beyond it, smoothing takes more texture than ringing."""
    agreement: float = 1.35
    """The zeros must exceed the noise this many times before any of them counts as misfit."""
    hidden_noise: float = 0.004
    """The least noise for each pixel of grain: compression wipes it from flat ground alone."""
    hiding_taps: tuple[float, float] = (12.0, 150.0)
    """Between these taps of a kernel its variance grows with them: compression takes more of the
    fine detail that a long blur leaves, and the restoration raises more of its blocks."""
    shallow_zeros: float = 0.2
    """Zeros that keep this share of the scene's power are doubted, and at twice it, ignored."""


TUNING = Tuning()
