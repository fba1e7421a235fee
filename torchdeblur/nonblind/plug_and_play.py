"""Deconvolution with a denoiser in place of a penalty."""

import inspect
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..core.settings import Setting, resolve, varies
from ..solvers.driver import Report
from ..terms.data import DataTerm, Squared
from .admm import admm, image_split
from .base import Deconvolution
from .problem import Problem

_BLIND_WEIGHT = 0.02
_FIRST_LEVEL, _LEAST_LEVEL, _BALANCE = 0.2, 0.005, 0.23
"""The schedule of Zhang et al.'s DPIR, in shares of white, and its factor on the coupling."""


class PlugAndPlay(Deconvolution):
    """The ADMM of `TV`, with a denoiser where the penalty's prox would be.

    Args:
        denoiser: A network or function from a batch in [0, 1] to one of the same shape. It sees
            the image with its margin, in its weights' precision. If it needs a second argument, as
            deepinv's do, it is called as `denoiser(x, sigma)`, with a level `(B,)` for each image.
        weight: How strongly each step pulls the image towards the denoised one. By default it is
            0.02, or for a denoiser that takes a level, 0.23 × (noise / sigma)².
        data: A data term in place of the squared error.
        sigma: That level, as a share of white. By default it falls from 0.2 to the noise's. Give it
            also to a denoiser whose second argument is optional.
        noise: The noise's standard deviation, in the image's units. Measured if not given.
    """

    default_iterations = 10
    # Batch normalisation must see the whole batch.
    chunked = False
    weight: Setting | None
    sigma: Setting | None
    noise: Setting | None

    def __init__(
        self,
        denoiser: Callable[..., Tensor],
        *,
        weight: Setting | None = None,
        data: DataTerm | None = None,
        sigma: Setting | None = None,
        noise: Setting | None = None,
        iterations: int | None = default_iterations,
        tolerance: float | None = None,
        data_range: Setting | None = None,
        boundary: str = "unknown",
        ndim: int = 2,
        checkpoint: bool = False,
        memory: float | None = None,
    ) -> None:
        super().__init__(iterations, tolerance, data_range, boundary, ndim, checkpoint, memory)
        self.takes_level = sigma is not None or _needs_two_arguments(denoiser)
        if weight is None and not self.takes_level:
            weight = _BLIND_WEIGHT
        self.configure(above=0, weight=weight, sigma=sigma)
        self.configure(noise=noise)
        self.denoiser = denoiser
        self.data = Squared() if data is None else data

    def restore(self, problem: Problem) -> tuple[Tensor, Report]:
        def noise() -> Tensor:
            return problem.noise(self.noise).clamp_min(_LEAST_LEVEL)

        def level(index: int) -> Tensor:
            if self.sigma is not None:
                return resolve(self.sigma, problem.observed, index).expand_as(problem.unit)
            return _FIRST_LEVEL * (noise() / _FIRST_LEVEL) ** ((index + 1) / self.iterations)

        def coupling(index: int) -> Tensor:
            if self.weight is not None:
                return resolve(self.weight, problem.observed, index)
            return _BALANCE * (noise() / level(index)).square()

        def denoise(image: Tensor, _: Tensor, index: int) -> Tensor:
            inputs = [image, level(index).flatten()] if self.takes_level else [image]
            precision = _precision(self.denoiser, image)
            return self.denoiser(*(x.to(precision) for x in inputs)).to(image.dtype)

        varying = self.weight is None or varies(self.weight)
        split = image_split(coupling, denoise)
        return admm(problem, self.data, [split], relaxation=1.0, varying=varying)


def _precision(denoiser: Callable[..., Tensor], image: Tensor) -> torch.dtype:
    """That of a network whose weights all have one, and else the image's."""
    types = [p.dtype for p in denoiser.parameters()] if isinstance(denoiser, nn.Module) else []
    uniform = types and types[0].is_floating_point and all(t == types[0] for t in types)
    return types[0] if uniform else image.dtype


def _needs_two_arguments(denoiser: Callable[..., Tensor]) -> bool:
    """A wrapper, such as a compiled or a parallel module, takes any: what it wraps decides."""
    call = denoiser.forward if isinstance(denoiser, nn.Module) else denoiser
    if schema := getattr(call, "schema", None):
        return (
            sum(not own.has_default_value() for own in schema.arguments if own.name != "self") == 2
        )
    try:
        parameters = inspect.signature(call).parameters.values()
    except (TypeError, ValueError):
        return False
    if isinstance(denoiser, nn.Module) and any(p.kind == p.VAR_POSITIONAL for p in parameters):
        wrapped = list(denoiser.children())
        if len(wrapped) == 1:
            return _needs_two_arguments(wrapped[0])
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2
