"""The terms of an energy: data terms, penalties on the gradient, and priors."""

from .data import DataTerm, Squared
from .penalties import Logarithmic, Penalty, TotalVariation

__all__ = ["DataTerm", "Logarithmic", "Penalty", "Squared", "TotalVariation"]
