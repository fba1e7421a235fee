"""The default estimator. `estimator.py` runs its parts, and `tuning.py` holds their numbers."""

from .estimator import AutoEstimator

__all__ = ["AutoEstimator"]
