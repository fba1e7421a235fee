"""The terms of an energy: data terms, penalties on the gradient, and priors."""

from .data import Absolute, DataTerm, KullbackLeibler, RobustKullbackLeibler, Squared
from .penalties import Logarithmic, Penalty, PeronaMalik, Tikhonov, TotalVariation

__all__ = [
    "Absolute",
    "DataTerm",
    "KullbackLeibler",
    "Logarithmic",
    "Penalty",
    "PeronaMalik",
    "RobustKullbackLeibler",
    "Squared",
    "Tikhonov",
    "TotalVariation",
]
