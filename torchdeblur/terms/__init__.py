"""The terms of an energy: data terms, penalties on the gradient, and priors."""

from .data import Absolute, DataTerm, KullbackLeibler, RobustKullbackLeibler, Squared
from .mixture import GaussianMixture
from .penalties import Logarithmic, Penalty, PeronaMalik, Tikhonov, TotalVariation
from .priors import Bernoulli, Exponential, Gaussian, Poisson, Prior, Uniform
from .sampled import Sampled

__all__ = [
    "Absolute",
    "Bernoulli",
    "DataTerm",
    "Exponential",
    "Gaussian",
    "GaussianMixture",
    "KullbackLeibler",
    "Logarithmic",
    "Penalty",
    "PeronaMalik",
    "Poisson",
    "Prior",
    "RobustKullbackLeibler",
    "Sampled",
    "Squared",
    "Tikhonov",
    "TotalVariation",
    "Uniform",
]
