"""The default estimator. `search.py` is the program, and `tuning.py` holds its numbers."""

from .estimator import AutoEstimator

__all__ = ["AutoEstimator"]
