"""Kernel from image. The pyramid and the kernel step are shared; each other file is a method."""

from .auto import AutoEstimator
from .base import KernelEstimator
from .logtv_mm import LogTVMM
from .symbology import Symbology

ESTIMATORS: dict[str, type[KernelEstimator]] = {
    "auto": AutoEstimator,
    "logtv-mm": LogTVMM,
    "symbology": Symbology,
}
