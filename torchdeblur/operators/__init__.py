"""Linear operators with exact adjoints, and kernel shapes."""

from .algebra import Stack
from .base import Operator, dot_test
from .blur import Blur
from .differences import Gradient
from .sampling import Diagonal, Downsample
from .shapes import disk_kernel, gaussian_kernel, motion_kernel, shake_kernel
from .space_variant import SpaceVariantBlur
from .spectrum import convolution_spectrum

__all__ = [
    "Blur",
    "Diagonal",
    "Downsample",
    "Gradient",
    "Operator",
    "SpaceVariantBlur",
    "Stack",
    "convolution_spectrum",
    "disk_kernel",
    "dot_test",
    "gaussian_kernel",
    "motion_kernel",
    "shake_kernel",
]
