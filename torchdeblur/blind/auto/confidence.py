"""The confidence and the verdict: whether a picture is blurred, and whether its kernel will help.

Each is a logistic model of a few signs. `scripts/fit_confidence.py` fits their weights to simulated
photographs, and the camera benchmark tests them on others.
"""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...camera.spectrum import TINY, busyness
from ...operators.differences import Gradient
from ...solvers.batch import mean, peak
from ..kernel_step import point_kernel
from ..pyramid import recentred
from .evidence import Evidence
from .light import Light
from .starts import haze
from .window import extent

SIGNS = []


def signs_of(kernel, start, light, evidence, record, error, solver, state):
    from ...operators.fourier import peak_correlation
    from ...solvers.batch import norm
    from .l0 import Alternation
    out = {"evidence": evidence, "record": record}
    for d in (2, 4):
        small = light.reduced(d); f = 2 ** (d // 2); w = kernel.shape[2] // f + 2 | 1
        k = recentred(F.avg_pool2d(F.pad(kernel, (f - 1,) * 4), f, 1), (w, w), 1 / f)
        out[f"ev{d}"] = Evidence(small)(k)[:, 0]
    out["evmax"] = torch.stack([evidence, out["ev2"], out["ev4"]]).amax(0)
    out["haze"] = haze(kernel); out["extent"] = extent(kernel).log(); out["taps"] = -kernel.square().sum((1, 2, 3)).log()
    out["core"] = 9 * peak(F.avg_pool2d(F.pad(kernel, (1,) * 4), 3, 1))
    out["error"] = error.log(); out["snr"] = (solver.contrast / (light.noise**2 + 1e-6)).log()
    out["steady"] = peak_correlation(kernel, start) / (norm(kernel) * norm(start)).flatten()
    m = solver.misfit(state) + TINY
    out["fit"] = (m / (solver.misfit(Alternation(point_kernel(kernel, kernel.shape[2:]), solver.level.observed)) + TINY)).log()
    out["misfit"] = (m / solver.contrast).log()
    for lag in (1, 2):
        out[f"crisp{lag}"], out[f"soft{lag}"] = crispness(light, lag)
    out["kurt"] = kurt(light)
    SIGNS.append({k: float(v.flatten()[0]) for k, v in out.items()})


def kurt(light):
    im = F.avg_pool2d(light.image, 2); w = busyness(Gradient()(im)[:, 0], 8).rsqrt(); o = []
    for d in (0, 1), (1, 0), (1, 1), (1, -1):
        c = ((im - im.roll(d, (2, 3))) * w)[..., 1:, 1:-1]; o.append((mean(c**4) / (mean(c**2) ** 2 + TINY**2)).log())
    return torch.stack(o).amin(0)


def crispness(light: Light, lag: int) -> Tensor:
    image = light.image.detach()
    weights = 1 / busyness(Gradient()(image)[:, 0], 8)

    def energy(down: int, across: int) -> Tensor:
        change = (image - image.roll((down, across), (2, 3))).square() * weights
        return (mean(change[..., 6:, 6:-6]) - light.noise.square() * mean(weights)).relu() + TINY

    directions = (0, lag), (lag, 0), (lag, lag), (lag, -lag)
    shares = torch.stack([energy(i, j) / energy(3 * i, 3 * j) for i, j in directions]).clamp_min(0.05).log()
    return shares.amin(0), shares.mean(0)


def judged(fit, light):
    return replace(fit, confidence=torch.ones_like(fit.objective))
LAST=[]
