"""Where the first release's pickles look for two modules. `core/migration.py` has the rest."""

import sys

from .core import pattern, settings

sys.modules |= {f"{__name__}.pattern": pattern, f"{__name__}.settings": settings}
