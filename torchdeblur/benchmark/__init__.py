"""Scores any method on the standard data sets, or on folders of pairs."""

from .evaluation import evaluate
from .table import Table

__all__ = ["Table", "evaluate"]
