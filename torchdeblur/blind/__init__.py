"""Kernel from image. The pyramid and the kernel step are shared; each other file is a method."""

from .auto import AutoEstimator
from .base import KernelEstimator
from .fergus import Fergus
from .logtv_mm import LogTVMM
from .logtv_pd import LogTVPD
from .mapk import MAPk
from .spectral import Spectral
from .symbology import Symbology

ESTIMATORS: dict[str, type[KernelEstimator]] = {
    "auto": AutoEstimator,
    "logtv-mm": LogTVMM,
    "logtv-pd": LogTVPD,
    "mapk": MAPk,
    "fergus": Fergus,
    "spectral": Spectral,
    "symbology": Symbology,
}
