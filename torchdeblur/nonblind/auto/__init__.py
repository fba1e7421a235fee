"""The default restoration. `energy.py` states it, and `tuning.py` holds its numbers."""

from .method import Auto

__all__ = ["Auto"]
