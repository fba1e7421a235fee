"""The names that `torchdeblur` offers at its top level."""

from .api import Deblurred, deblur, deconvolve, estimate_kernel
from .arguments.settings import Learnable
from .blind.auto import AutoEstimator
from .blind.base import Estimate
from .blind.logtv_mm import LogTVMM
from .nonblind.auto import Auto
from .nonblind.base import Solution
from .nonblind.richardson_lucy import RL, RRRL
from .nonblind.tv import TV
from .nonblind.tv_l1 import TVL1
from .nonblind.variational import Variational
from .nonblind.wiener import Wiener
from .solvers.driver import Status

__all__ = [
    "RL",
    "RRRL",
    "TV",
    "TVL1",
    "Auto",
    "AutoEstimator",
    "Deblurred",
    "Estimate",
    "Learnable",
    "LogTVMM",
    "Solution",
    "Status",
    "Variational",
    "Wiener",
    "deblur",
    "deconvolve",
    "estimate_kernel",
]
