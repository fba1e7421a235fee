"""The names that `torchdeblur` offers at its top level."""

from .api import Deblurred, deblur, deconvolve, estimate_kernel
from .arguments.settings import Learnable
from .blind.auto import AutoEstimator
from .blind.base import Estimate
from .blind.logtv_mm import LogTVMM
from .blind.symbology import Symbology
from .nonblind.auto import Auto
from .nonblind.base import Solution
from .nonblind.epll import EPLL
from .nonblind.mem import MEM
from .nonblind.richardson_lucy import RL, RRRL
from .nonblind.tv import TV
from .nonblind.tv_l1 import TVL1
from .nonblind.variational import Variational
from .nonblind.wiener import Wiener
from .qr import qr_pattern
from .solvers.driver import Status

__all__ = [
    "EPLL",
    "MEM",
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
    "Symbology",
    "Variational",
    "Wiener",
    "deblur",
    "deconvolve",
    "estimate_kernel",
    "qr_pattern",
]
