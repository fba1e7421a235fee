"""A raw file's noise grows with its light, and the defaults suit noise that is even.

So they get the light's square root, under a stated gamma of two. Their blur still acts on light.
"""

from typing import Any

from torch import Tensor

GAMMA = 2.0
_WHITE = 65535


def encoded(light: Tensor) -> Tensor:
    return (light * _WHITE).sqrt_()


def decoded(values: Tensor) -> Tensor:
    return values.relu().square_().div_(_WHITE)


def in_light(camera: dict[str, Any], values: Tensor) -> dict[str, Any]:
    """The camera that was measured of these values, as that of the file's own."""
    return camera | {
        "gamma": 1.0,
        "white": camera["white"] ** 2 / _WHITE,
        "noise": camera["noise"] * 2 * float(values.mean()) / _WHITE,
        "shot": camera["shot"] / 2 + 1,
    }
