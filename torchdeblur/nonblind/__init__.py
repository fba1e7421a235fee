"""Image from kernel. Beside the base class and the ADMM splitting, each file is a method."""

from .auto import Auto
from .base import Deconvolution
from .tv import TV

METHODS: dict[str, type[Deconvolution]] = {
    "auto": Auto,
    "tv": TV,
}
