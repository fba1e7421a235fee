"""The names that `torchdeblur` offers at its top level."""

from .api import Deblurred, deblur, deconvolve, estimate_kernel
from .arguments.settings import Learnable
from .blind.auto import AutoEstimator
from .blind.base import Estimate
from .blind.logtv_mm import LogTVMM
from .nonblind.auto import Auto
from .nonblind.base import Solution
from .nonblind.tv import TV
from .solvers.driver import Status

__all__ = [
    "TV",
    "Auto",
    "AutoEstimator",
    "Deblurred",
    "Estimate",
    "Learnable",
    "LogTVMM",
    "Solution",
    "Status",
    "deblur",
    "deconvolve",
    "estimate_kernel",
]
