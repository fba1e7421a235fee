"""The description of a camera, which a caller may give and a result reports."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from ..solvers.batch import readable

_RANGES = {
    "noise": (0, math.inf),
    "gamma": (0.25, 4),
    "white": (torch.finfo(torch.float32).tiny, math.inf),
    "clipping": (0, 1),
    "grain": (0, 10),
    "shot": (-2, 2),
    "oversampling": (1, 64),
    "photograph": (0, 1),
    "offset": (-math.inf, math.inf),
    "gain": (0, math.inf),
}
FLAGS = "clipping", "photograph"
"""The parts that are true or false."""


@dataclass(frozen=True, kw_only=True)
class Camera:
    """How light became pixel values. Whatever is left as None is measured from each image.

    Each part is a number, or for a batch or a list a tensor with one for each image.

    Attributes:
        noise: The noise's standard deviation, in the image's units. Where it is not white, this is
            the white noise, independent in each channel, that would hide as much detail.
        gamma: The response curve: light is the pixel value to this power. It is 1 for linear data
            and about 2.2 for most JPEG files.
        white: The value of white.
        clipping: Whether the sensor saturated, so that a white pixel stands for any brighter light.
        grain: The width in pixels over which the noise is smooth, as demosaicing and compression
            leave it. Zero is white noise.
        shot: The noise's variance grows with this power of the brightness: 0 for uniform noise, and
            1 for photon counts.
        oversampling: How many pixels the finest detail spans. A large photograph often holds no
            more than a copy of half or a quarter its size.
        photograph: Whether the data are one. If not they are a linear measurement, for which the
            defaults guess no curve and use no network.
        offset: For a measurement, the value where there is no light. `noise` is then that there.
        gain: For a measurement, the counts for each photon.
    """

    noise: Any = None
    gamma: Any = None
    white: Any = None
    clipping: Any = None
    grain: Any = None
    shot: Any = None
    oversampling: Any = None
    photograph: Any = None
    offset: Any = None
    gain: Any = None

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if value is None or (isinstance(value, Tensor) and value.ndim > 1):
                continue
            try:
                values = torch.as_tensor(value).detach().cpu().double()
            except (TypeError, ValueError, RuntimeError):
                raise TypeError(f"the camera's {name} must be a number, not {value!r}") from None
            inside = values.isfinite() & (values >= least) & (values <= most)
            if values.ndim > 1 or (readable(values) and not inside.all()):
                span = "positive" if name == "white" else f"from {least} to {most}"
                expected = "True or False" if name in FLAGS else f"finite and {span}"
                raise ValueError(f"the camera's {name} must be {expected}, not {value}")

    def _parts(self) -> dict[str, Any]:
        return {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}


def converted(camera: Camera, change: Callable[[str, Any], Any]) -> Camera:
    """The camera with `change` applied to each part that it has."""
    changed = Camera()
    # Its parts were checked when it was stated, and to do so again would wait for their device.
    vars(changed).update({name: change(name, value) for name, value in camera._parts().items()})
    return changed


def reported(camera: Camera) -> Camera:
    """A calibrated camera with plain vectors `(B,)` for its parts."""
    return converted(
        camera,
        lambda name, values: values.flatten() > 0 if name in FLAGS else values.detach().flatten(),
    )


def completed(camera: Camera, **parts: Tensor) -> Camera:
    """The camera with those of `parts` that it lacks."""
    return Camera(**parts | camera._parts())


def for_places(camera: Camera, places: list[int], length: int) -> Camera:
    """The camera for some images of a list, with the parts that are per image cut to match."""

    def cut(name: str, value: Any) -> Any:
        values = torch.as_tensor(value)
        if values.numel() not in (1, length):
            raise ValueError(f"the camera's {name} has {len(values)} values for {length} images")
        return value if values.numel() == 1 else values[places]

    return converted(camera, cut)
