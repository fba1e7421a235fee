"""Every number that was tuned for measurements, with what it trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """A deviation is the noise's."""

    # The ground
    cell: int = 36
    """Pixels a side of the squares in which it is read. Less follows a nebula, and is noisier."""
    deepening: float = 8.0
    """How many times deeper a dark mark may be than it looks. Less keeps more rings out."""
    haze: float = 3.0
    """In a volume, how far haze may lift the darkest parts, in heights of the median over them."""
    dehazing: int = 16
    """Steps after which a trial reads how far it did."""
    crowded: float = 0.2
    """It fails where this share of the voxels stands out, and is trusted up to half of that."""

    # The steps
    cushion: float = 2.0
    """Deviations that are added to both sides of the ratio. More is slower on faint things."""
    diffusion: float = 1.0
    """The diffuse light's width over that of the PSF's core."""
    diffuse_share: float = 0.4
    """The share of the smooth light that starts as diffuse."""
    faint: float = 16.0
    """Standard errors under which light starts as diffuse. More suits smooth scenes."""
    sparsity: tuple[float, float] = (0.4, 6.0)
    """λ in standard errors, and its growth with the relative error. More is calmer, and softer."""
    calming: tuple[float, float] = (4.0, 3.0)
    """λ is one more where signal over noise is this many times under the brightest part's, and at
    most that much more. Sooner or more is calmer, and leaves faint things softer."""
    overshoot: float = 0.8
    """The share of Kim and Fessler's extra momentum."""
    steepest: float = 0.3
    """The least factor by which momentum multiplies a pixel."""
    least_coverage: float = 0.1
    """A pixel beyond the frame that the data see less than this moves more slowly."""

    # The sum
    bias: float = 0.3
    """Deviations that fitting the noise may have added to each pixel."""
    leeway: tuple[float, float] = (0.01, 0.5)
    """Keeping the sum moves the result by at most these shares of a deviation and of the mean."""

    # The stop
    trial_pixels: int = 2**18
    """The size of the part on which it is found."""
    caution: float = 1.15
    """The weight of the fitted noise in the risk. More stops sooner."""
    progress: float = 0.005
    """The share of the fitted noise that each step must gain, since more grows beyond the band."""
    stalling: float = 0.025
    """The same of the misfit beyond the noise. What falls more slowly is the PSF's error."""
    misfit: float = 1.2
    """That counts from this many times the noise's variance. More fits a wrong PSF for longer."""
    gathering: tuple[float, float] = (0.97, 0.3)
    """A step counts too if the fitted noise is under the first share of its peak, and the risk has
    risen by less than the second share of that."""
    band: float = 1e-3
    """The error counts where the OTF's power is above this. Less is truer, and noisier."""


TUNING = Tuning()
