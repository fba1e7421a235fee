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
    warming: tuple[int, int] = (16, 16)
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

    # Layers
    smallest_layers: int = 128
    """Pixels on the short side, under which a picture is not judged."""
    surely_blurred: float = 0.08
    """The blur fits a cell that has less than this chance of being sharp."""
    surely_sharp: float = 0.6
    """A cell is masked above this chance. Less leaves a wider rim of blur around a subject."""
    thin: tuple[float, float] = (0.19, 0.4)
    """Spread times energy is above these for any shake, and for a thin path. A disk has 0.16."""
    closing: float = 0.55
    """Under a path, the share by which gaps in the logits are filled. More lets rings through."""
    goodwill: float = 1.5
    """Under a shake, this times the cube of the picture's gain is added to each cell's logit."""
    fringe: float = 12.0
    """Taken off it then, times the share of points. Less lets a motion reach soft shapes."""
    depth_doubt: float = 0.7
    wide: float = 3.5
    """Or that much under a disk over this radius, which may span things at several depths."""
    subject_doubt: float = 2.4
    """Or that much under the subject's network, and again among points. Less lets it reach soft
    shapes and patterns, and more leaves limbs blurred."""
    subject_margin: float = 5.0
    """The doubt leaves the surest cell at least this logit."""
    subject_reach: float = 0.1
    """Nothing changes that is farther from the field's lines than this share of the frame."""
    subject_gamma: float = 2.2
    """The curve under that network, unless one is stated or the picture is found to be linear."""
    regained: tuple[float, float] = (0.007, 0.2)
    """A subject gains this share of white in fine detail, or this share of the most near its
    lines. More leaves its faint parts blurred."""
    seams: float = 1.3
    """Taken off the picture's log-odds, times the share that stays: its best part alone votes."""
    long_shake: tuple[float, float, float] = (42.0, 2.5, 0.25)
    """The result of a shake over this length is read on a copy so many times smaller. Its chance
    falls if less than this share is sharp there. More drops results that are only partly sharp."""
    least_fit: float = 0.01
    """A kernel that fits a smaller share of the detail is applied to all of it."""


TUNING = Tuning()
