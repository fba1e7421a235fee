"""A model's parameters from an image of the sample itself."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..camera.observation import observe
from ..core.images import Array, as_tensor
from ..core.intake import take_in
from ..core.kernels import as_kernels, normalised, resized_window
from ..core.pixels import smoothed
from ..nonblind.measurement.detector import detected, noise_of
from ..nonblind.measurement.ground import ground_of
from ..nonblind.measurement.steps import Steps
from ..nonblind.measurement.trial import brightest
from ..nonblind.problem import blur_of
from ..operators.blur import Blur
from .grid import PerAxis, numbers
from .profiles import gaussian, moffat

_STARTS: dict[Any, dict[str, float]] = {gaussian: {"sigma": 1.0}, moffat: {"fwhm": 2.5}}
_ROUNDS, _STEPS = 16, 30
_SETTLED = 0.004
"""The relative change of the PSF in a round at which the fit ends."""
_PLAIN = 7
"""Standard errors that the smoothed image must reach. Noise alone reaches about five."""
_THINNING, _REACH = 1.2, 0.9
"""The power to which the light is raised, and the pixels within which its sum is kept."""


class Fitted(NamedTuple):
    """The `parameters` that `fit` found, by name, and the `psf` that the model makes of them."""

    psf: Any
    parameters: dict[str, Any]


@torch.no_grad()
def fit(
    image: Array, model: Callable[..., Tensor], *, mask: Array | None = None, **starts: PerAxis
) -> Fitted:
    """The parameters of a PSF's model, from an image or a volume with spots or filaments in it.

    It deconvolves, thins what it finds, and fits the model to the data for that scene by Gauss and
    Newton, in turn. So it takes the finest things in the image for points or lines: if they are
    thick, their width is added to the PSF's.

    Args:
        image: One channel, `(H, W)` or `(D, H, W)`. Of a large one the brightest part is used.
        model: A function from named parameters to a PSF, such as `gaussian`, or
            `partial(pupil, 1.2, 0.52, 1.33, voxel, size)`.
        mask: The pixels to trust.
        starts: The parameters to find, with their first guesses: a number, or one for each axis.
            A width is best guessed too small.

    Examples:
        >>> from torchdeblur.psf import gaussian
        >>> spots = 20 + 5000 * gaussian(2.0, 31).repeat(2, 3)
        >>> round(fit(spots, gaussian, sigma=1.0).parameters["sigma"], 1)
        2.0
    """
    given = as_tensor(image, "image")
    if given.ndim not in (2, 3):
        raise ValueError(f"the image must be one channel, (H, W) or (D, H, W), not {given.shape}")
    starts = starts or {
        k: (v,) * 3 if given.ndim == 3 else v for k, v in _STARTS.get(model, {}).items()
    }
    if not starts:
        names = ", ".join(inspect.signature(model).parameters)
        raise ValueError(f"name the parameters to find, with a first guess for each, of: {names}")
    parts = numbers(**starts)

    def named(values: Tensor) -> dict[str, Any]:
        own = zip(starts, values.split([len(part) for part in parts]), strict=True)
        return {name: x.item() if len(x) == 1 else tuple(x.tolist()) for name, x in own}

    def drawn(values: Tensor) -> Tensor:
        return normalised(as_kernels(model(**named(values)), given.ndim, batch.images))

    batch, values = take_in(given, mask, given.ndim), torch.cat(parts).cpu().double()
    whole = detected(observe(batch.images, batch.mask), drawn(values))
    whole = whole.normalised(whole.measured.white)
    levels = ground_of(whole.images, noise_of(whole))
    part, (ground, _) = brightest(whole, drawn(values), "unknown", *levels)
    for _ in range(_ROUNDS):
        kernel = drawn(values)
        blur = blur_of(kernel, part.images.shape[2:], "unknown")
        steps = Steps(replace(part, blur=blur), ground, noise_of(part))
        values = _refitted(steps, _thin_scene(steps), drawn, values)
        if (
            resized_window(drawn(values), kernel.shape[2:]) - kernel
        ).norm() < _SETTLED * kernel.norm():
            break
    psf = model(**named(values)).to(given)
    return Fitted(psf if isinstance(image, Tensor) else psf.numpy(), named(values))


def _thin_scene(steps: Steps) -> Tensor:
    """The light above the ground, drawn together towards its ridges."""
    if (steps.blur(steps.blur.start(steps.above)) < _PLAIN * steps.error).all():
        raise ValueError("nothing in the image stands out from its noise")
    state = steps.start(steps.above)
    for index in range(_STEPS):
        state = steps(steps.above, state, index)
    light, reach = steps.image(state) - steps.ground, [_REACH] * (steps.above.ndim - 2)
    light = light.relu() + 1e-12
    raised = light**_THINNING
    return raised * smoothed(light / smoothed(raised, reach), reach)


def _refitted(
    steps: Steps, scene: Tensor, drawn: Callable[[Tensor], Tensor], values: Tensor
) -> Tensor:
    """After a step of Gauss and Newton. The scene's brightness and a level are free too."""
    weights = steps.trust * (1 - steps.clipped) / steps.deviation

    def predicted(values: Tensor) -> Tensor:
        kernel = resized_window(drawn(values), steps.blur.kernel.shape[2:])
        return (Blur(kernel, weights.shape[2:], whole_grid=True)(scene) * weights).flatten()

    now, nudges = predicted(values), torch.diag(0.01 * values.abs() + 1e-3)
    slopes = [predicted(values + nudge) - now for nudge in nudges]
    columns = torch.stack([*slopes, now, weights.flatten()], 1).cpu().double()
    wanted = (steps.above * weights).flatten().cpu().double()
    solution = torch.linalg.lstsq(columns, wanted[:, None]).solution[:, 0]
    # The scene has absorbed much of the difference, so the step is lengthened.
    step = (1.5 * solution[:-2]).clamp(-40, 40) @ nudges
    for _ in range(5):
        try:
            drawn(values + step)
        except ValueError:
            step = step / 3
        else:
            return values + step
    return values
