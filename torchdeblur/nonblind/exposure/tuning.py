"""Every number that was tuned for the restoration under a camera's model, with what it trades."""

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

    # The floor
    floor_noise: float = 4.0
    """Noise deviations by which the darkest pixel nearby may lie under the ground by chance."""
    floor_depth: float = 1.5
    """How much deeper a dark mark may be than it looks, in roots of the kernel's tap count."""
    burnt_out: tuple[float, float] = (0.9, 0.98)
    """The floor rises to white between these shares of a pixel's light on saturated ones. Less
    fattens lamps, and more lets rings cut holes in lit letters."""

    # The speed of ADMM
    threshold: float = 0.1
    """The length by which a step shrinks gradients."""
    floor_coupling: float = 0.003
    """The coupling of the floor. More enforces it sooner, and slows the rest."""

    # The curve and the noise
    smallest_picture: int = 64
    """Pixels a side under which an image shows too little of its curve, and counts as linear."""
    gammas: tuple[tuple[float, float], ...] = ((1.49, 1.5), (1.75, 2.0))
    """An estimate above the first of a pair gets the second. Too bent a curve does more harm."""
    bends: tuple[float, float] = (-0.3, 0.3)
    """The guesses at the curve, from linear at zero to a display's at one, in grey and colour."""
    saturated_bend: float = 0.35
    """Added for a saturated picture, which a camera has most likely made."""
    processed_bend: float = 0.3
    """Added for one in colour whose noise was smoothed, as by a camera's processing."""
    noise_region: tuple[int, int, int] = (288, 5, 768)
    """The noise is read in a square of so many kernels, between those two sides in pixels."""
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
