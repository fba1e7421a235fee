"""Every number that was tuned for the default restoration, with what it trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Levels are shares of white."""

    # The energy
    weight: float = 0.55
    """TV's weight at a variance of one. More gives less noise and ringing, and less texture."""
    weight_power: float = 0.7
    """The power of the error's variance with which that weight grows."""
    least_error: float = 0.005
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
    gammas: tuple[float, ...] = (1.0, 1.5, 2.1)
    """The curves that are tried."""
    gamma_costs: tuple[float, ...] = (0.0, 0.0, -0.01)
    """Added to their scores, in nats a pixel, for the bias of the trial."""
    grey_cost: float = 0.02
    """Added for each unit of gamma if an image is not in colour: such data are mostly linear."""
    faint_gradient: float = 0.01
    """In the score, gradients under this level count as flat."""


TUNING = Tuning()
