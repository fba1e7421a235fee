"""Image from kernel. Beside the base class and the ADMM splitting, each file is a method."""

from .auto import Auto
from .base import Deconvolution
from .epll import EPLL
from .learned import Learned
from .measurement import AdaptiveRL
from .mem import MEM
from .richardson_lucy import RL, RRRL
from .tv import TV
from .tv_l1 import TVL1
from .variational import Variational
from .wiener import Wiener

METHODS: dict[str, type[Deconvolution]] = {
    "auto": Auto,
    "learned": Learned,
    "wiener": Wiener,
    "rl": RL,
    "adaptive-rl": AdaptiveRL,
    "rrrl": RRRL,
    "variational": Variational,
    "tv": TV,
    "tv-l1": TVL1,
    "mem": MEM,
    "epll": EPLL,
}
