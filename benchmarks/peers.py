"""Other libraries, set to the same problems as ours."""

import time
from collections.abc import Callable

import harness
import numpy as np
import scipy.fft
import torch
from scipy.optimize import minimize
from torch import Tensor

import torchdeblur as td
from torchdeblur.core.kernels import resized_window


class Reached(Exception):
    """Ends a race."""


def seconds_until(run: Callable[[Callable], object], good: Callable[..., bool]) -> float:
    """The time until `good` holds for what `run` shows its callback, less that of the checks."""
    spent, start = 0.0, time.perf_counter()

    def check(*shown: object) -> None:
        nonlocal spent, start
        spent += time.perf_counter() - start
        if good(*shown):
            raise Reached
        start = time.perf_counter()

    try:
        run(check)
    except Reached:
        return spent
    return float("inf")


def inner_psnr(image: Tensor, truth: Tensor) -> float:
    """Without a border of 14 px, whose light a 27 px kernel partly throws out of the frame."""
    return float(td.metrics.psnr(image[..., 14:-14, 14:-14], truth[..., 14:-14, 14:-14]))


def mem_race(sharp: Tensor, kernel: Tensor, decibels: float) -> dict[str, float]:
    """Seconds to a PSNR on the same dual. SciPy works in float64, which its line search needs."""
    image, truth = harness.observe(sharp, kernel)
    observed = image.double().cpu()
    blur, prior = td.operators.Blur(kernel.double(), image.shape[2:]), td.terms.Uniform()

    def good(x: Tensor) -> bool:
        return inner_psnr(x, truth) >= decibels

    def tilted(flat):
        dual = torch.from_numpy(flat).view_as(observed)
        return dual, blur.adjoint(dual)

    def objective(flat):
        dual, tilt = tilted(flat)
        value = (dual * (dual / 2e6 - observed)).sum() + prior(tilt).sum()
        return float(value), (blur(prior.mean(tilt)) + dual / 1e6 - observed).flatten().numpy()

    def scipy_run(callback):
        limits = {"maxiter": 5000, "ftol": 0, "gtol": 0}
        start = torch.zeros_like(observed).flatten().numpy()
        minimize(objective, start, jac=True, method="L-BFGS-B", callback=callback, options=limits)

    def ours(solver: str) -> float:
        layer, steps = td.MEM(fidelity=1e6, solver=solver), []
        seconds_until(
            lambda c: layer.solve(image, kernel, callback=c),
            lambda n, x: steps.append(n) or good(x),
        )
        layer.iterations = steps[-1]
        result, seconds = harness.timed(lambda: layer(image, kernel), image.device)
        return seconds if good(result) else float("inf")

    peer = seconds_until(scipy_run, lambda flat: good(blur.visible(prior.mean(tilted(flat)[1]))))
    return {"SciPy's L-BFGS-B": peer, "newton": ours("newton"), "lbfgs": ours("lbfgs")}


def skimage_rl(image: Tensor, kernel: Tensor, iterations: int) -> Callable[[], Tensor]:
    """Padded by a kernel's width, without which its edges ring, and with torch's threads."""
    from skimage.restoration import richardson_lucy

    pixels, psf = _arrays(image, kernel)

    def run() -> Tensor:
        padded = np.pad(pixels, [(n, n) for n in psf.shape], "edge")
        with scipy.fft.set_workers(torch.get_num_threads()):
            result = richardson_lucy(padded, psf, num_iter=iterations, clip=False)
        return torch.from_numpy(result[tuple(slice(n, -n) for n in psf.shape)])[None, None]

    return run


def redlionfish_rl(image: Tensor, kernel: Tensor, iterations: int) -> Callable[[], Tensor]:
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as deconvolve

    def run() -> Tensor:
        with scipy.fft.set_workers(torch.get_num_threads()):
            result = deconvolve(*_arrays(image, kernel), niter=iterations, method="cpu")
        return torch.from_numpy(result)[None, None]

    return run


def sdeconv_rl(image: Tensor, kernel: Tensor, iterations: int) -> Callable[[], Tensor]:
    """It wants a PSF as large as the volume."""
    from sdeconv.deconv.richardson_lucy import SRichardsonLucy

    model = SRichardsonLucy(resized_window(kernel, image.shape[2:]), iterations)
    return lambda: model(image[0, 0])[None, None]


def _arrays(image: Tensor, kernel: Tensor) -> tuple[np.ndarray, np.ndarray]:
    return image[0, 0].cpu().numpy(), kernel.cpu().numpy()


def _deepinv_blur(image: Tensor, kernel: Tensor):
    import deepinv

    return deepinv, deepinv.physics.BlurFFT(
        image.shape[1:], kernel[None, None], device=image.device
    )


def deepinv_mlem(image: Tensor, kernel: Tensor, iterations: int) -> Callable[[], Tensor]:
    deepinv, physics = _deepinv_blur(image, kernel)
    model = deepinv.optim.MLEM(max_iter=iterations, custom_init=lambda y, _: {"est": (y, None)})
    return lambda: model(image, physics)


def deepinv_tv(
    image: Tensor, kernel: Tensor, weight: float, iterations: int, stepsize: float, inner: int
) -> Callable[[], Tensor]:
    """ADMM with a TV prior, whose prox takes `inner` warm-started steps of its own."""
    deepinv, physics = _deepinv_blur(image, kernel)

    def run() -> Tensor:
        prior = deepinv.optim.TVPrior(n_it_max=inner)
        model = deepinv.optim.ADMM(
            deepinv.optim.L2(), prior, lambda_reg=weight, stepsize=stepsize, max_iter=iterations
        )
        return model(image, physics)

    return run


def sporco_tv_l1(
    image: Tensor, kernel: Tensor, weight: float, iterations: int, rho: float | None, callback=None
) -> Tensor:
    import sporco.fft
    from sporco.admm.tvl1 import TVL1Deconv

    sporco.fft.pyfftw_threads = torch.get_num_threads()

    def centred(x) -> Tensor:
        """SPORCO puts the kernel's origin at its corner."""
        return torch.from_numpy(x).roll([n // 2 for n in kernel.shape], (0, 1))[None, None]

    settings = {"MaxMainIter": iterations, "RelStopTol": 0, "FastSolve": True, "rho": rho}
    settings["Callback"] = callback and (lambda solver: callback(solver.k + 1, centred(solver.X)))
    return centred(
        TVL1Deconv(
            kernel.cpu().numpy(), image[0, 0].cpu().numpy(), weight, TVL1Deconv.Options(settings)
        ).solve()
    )
