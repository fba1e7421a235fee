"""Point spread functions (PSFs): from parameters, from beads or stars, and made fit for use."""

from .beads import from_beads
from .microscope import widefield
from .preparation import prepare
from .profiles import gaussian, moffat

__all__ = ["from_beads", "gaussian", "moffat", "prepare", "widefield"]
