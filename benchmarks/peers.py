"""Other libraries, set to the same problems as ours."""

import time
from collections.abc import Callable

import harness
import torch
from scipy.optimize import minimize
from torch import Tensor

import torchdeblur as td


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
