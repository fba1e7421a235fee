"""The names that `torchdeblur` offers at its top level."""

from .api import deblur, deconvolve, estimate_kernel
from .blind.auto import AutoEstimator
from .blind.base import CoarseToFine, Estimate, Fit, KernelEstimator
from .blind.fergus import Fergus
from .blind.logtv_mm import LogTVMM
from .blind.logtv_pd import LogTVPD
from .blind.mapk import MAPk
from .blind.spectral import Spectral
from .blind.symbology import Symbology
from .camera.model import Camera
from .core.settings import Learnable
from .deblurred import Deblurred
from .nonblind.auto import Auto
from .nonblind.base import Deconvolution
from .nonblind.dual import MEMDual
from .nonblind.epll import EPLL
from .nonblind.learned import Learned
from .nonblind.measurement import AdaptiveRL
from .nonblind.mem import MEM
from .nonblind.plug_and_play import PlugAndPlay
from .nonblind.richardson_lucy import RL, RRRL
from .nonblind.solution import Solution
from .nonblind.tv import TV
from .nonblind.tv_l1 import TVL1
from .nonblind.variational import Variational
from .nonblind.wiener import Wiener
from .qr import qr_pattern
from .solvers.driver import Status, iterate

__all__ = [
    "EPLL",
    "MEM",
    "RL",
    "RRRL",
    "TV",
    "TVL1",
    "AdaptiveRL",
    "Auto",
    "AutoEstimator",
    "Camera",
    "CoarseToFine",
    "Deblurred",
    "Deconvolution",
    "Estimate",
    "Fergus",
    "Fit",
    "KernelEstimator",
    "Learnable",
    "Learned",
    "LogTVMM",
    "LogTVPD",
    "MAPk",
    "MEMDual",
    "PlugAndPlay",
    "Solution",
    "Spectral",
    "Status",
    "Symbology",
    "Variational",
    "Wiener",
    "deblur",
    "deconvolve",
    "estimate_kernel",
    "iterate",
    "qr_pattern",
]
