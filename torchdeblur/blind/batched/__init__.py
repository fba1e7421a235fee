"""Blind estimation as one batched program. `search.py` is its schedule.

It is to replace `blind/auto` once it does as well on real photographs, and is no public name.
"""

from .estimator import BatchedEstimator

__all__ = ["BatchedEstimator"]
