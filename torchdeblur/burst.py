"""`deblur` of a burst: each frame's kernel, their registration, and one restoration of all."""

from collections.abc import Sequence
from typing import Any

import torch

from .blind.base import KernelEstimator, KernelSize
from .blind.burst import registered
from .camera.model import Camera
from .camera.observation import observe
from .core.images import Array
from .core.intake import Batch, each, take_in
from .deblurred import Deblurred, camera_for
from .dispatch import restore
from .nonblind.auto import Auto
from .nonblind.base import Deconvolution
from .nonblind.posing import taken_with
from .nonblind.solution import prior_names
from .solvers.driver import Callback


def of_a_burst(
    frames: Array | Sequence[Array],
    mask: Any,
    camera: Camera | None,
    size: KernelSize | None,
    finder: KernelEstimator,
    restorer: Deconvolution,
    callback: Callback | None,
) -> Deblurred[Any]:
    if isinstance(frames, Sequence):
        singles = [
            take_in(x, own, 2)
            for x, own in zip(frames, each(mask, len(frames), "masks"), strict=True)
        ]
        if len(shapes := {tuple(own.images.shape) for own in singles}) != 1:
            raise ValueError(f"a burst's frames have one size, not {sorted(shapes)}")
        masks = [torch.ones_like(x.images) * (1 if x.mask is None else x.mask) for x in singles]
        batch = Batch(torch.cat([x.images for x in singles]), torch.cat(masks), singles[0].layouts)
    else:
        batch = take_in(frames, mask, 2)
    if len(batch.images) < 2:
        raise ValueError("a burst is a batch (N, C, H, W) or a list, of at least two frames")
    observation, layout = observe(batch.images, batch.mask, camera).calibrated(), batch.layouts[0]
    fit = finder.run(observation, size, callback)
    # The frames share their camera.
    used = Auto(subjects=False).calibrated(observation, fit.kernel).camera
    shared = {
        name: x.median()
        for name, x in used._parts().items()
        if name in ("gamma", "photograph", "noise", "clipping")
    }
    joint = registered(observation, fit, shared["gamma"])
    together, blur = taken_with(joint.frames, joint.operator(), joint.mask, 2)
    stated = observe(together.images, together.mask, Camera(**shared, white=used.white.amax()))
    image, used, priors, _ = restore(restorer, stated, blur, batch.watching_images(callback))
    names, confidence = prior_names(priors), fit.or_nan(fit.confidence).amax(0, keepdim=True)
    parts = layout.image(image), layout.array(joint.kernels), layout.number(confidence)
    return Deblurred(
        *parts,
        camera_for(used, layout, slice(None)),
        prior=names and (names if layout.batched else names[0]),
    )
