"""Point spread functions (PSFs): from parameters, from beads or stars, and made fit for use."""

from .aberrations import pupil
from .beads import field_from_stars, from_beads
from .fitting import Fitted, fit
from .microscope import widefield
from .preparation import prepare
from .profiles import gaussian, moffat
from .sectioning import confocal, light_sheet

__all__ = [
    "Fitted",
    "confocal",
    "field_from_stars",
    "fit",
    "from_beads",
    "gaussian",
    "light_sheet",
    "moffat",
    "prepare",
    "pupil",
    "widefield",
]
