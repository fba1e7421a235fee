"""Blurring and deblurring as steps of torchvision and kornia pipelines."""

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from .api import deblur, deconvolve
from .blind import ESTIMATORS
from .blind.base import KernelEstimator, KernelSize
from .camera import simulation
from .camera.model import Camera
from .core.images import as_batch, as_tensor
from .core.kernels import as_kernels, normalised, resized_window
from .core.names import named, one_of
from .core.settings import count
from .nonblind import METHODS
from .nonblind.base import Deconvolution
from .operators import Blur, disk_kernel, gaussian_kernel, motion_kernel, shake_kernel

__all__ = ["Deblur", "RandomBlur", "RandomCamera", "Shot"]

_INTEGERS = (torch.uint8, torch.uint16, torch.int16)
_BLACK = 1e-6
"""Keeps the slope of a power finite."""
_SHAPES = ("shake", "motion", "disk", "gaussian")
Range = float | tuple[float, float]
"""A value, or the least and the most of a range to draw one from."""


def _range(name: str, value: Any, least: float = 0, most: float = math.inf) -> tuple[float, float]:
    ends = tuple(value) if isinstance(value, tuple | list) else (value, value)
    numbers = len(ends) == 2 and all(isinstance(end, Real) and math.isfinite(end) for end in ends)
    if not (numbers and least <= ends[0] <= ends[1] <= most):
        raise ValueError(
            f"{name} must be a number or a rising range within [{least}, {most}], not {value!r}"
        )
    return ends


class _OnFirstImage(v2.Transform):  # type: ignore[misc]
    """Changes a sample's first image and nothing else: masks, boxes and targets pass through.

    A lone tensor is an image, so these also work in kornia's `ImageSequential` and in
    `nn.Sequential`. The image keeps its type and dtype.
    """

    def change(self, image: Tensor, white: float) -> Tensor:
        raise NotImplementedError

    def _needs_transform_list(self, flat_inputs: list[Any]) -> list[bool]:
        marked = [
            isinstance(x, tv_tensors.Image | tv_tensors.Video | Image.Image) for x in flat_inputs
        ]
        # Wider integers and booleans are labels or masks.
        plain = [
            type(x) in (Tensor, nn.Parameter)
            and x.ndim >= 2
            and (x.is_floating_point() or x.dtype in _INTEGERS)
            for x in flat_inputs
        ]
        first = next((found.index(True) for found in (marked, plain) if any(found)), None)
        if first is None:
            raise TypeError(f"{type(self).__name__} found no image in the sample")
        return [index == first for index in range(len(flat_inputs))]

    def transform(self, image: Any, params: dict[str, Any]) -> Any:
        if isinstance(image, Image.Image):
            if image.mode not in ("L", "RGB"):
                raise ValueError(f"convert the {image.mode} picture to RGB or L first")
            return v2.functional.to_pil_image(
                self.transform(v2.functional.pil_to_tensor(image), params)
            )
        plain = image.as_subclass(Tensor)
        batch = plain.flatten(0, -4) if plain.ndim > 4 else plain
        if plain.is_floating_point():
            result = self.change(batch, 1.0)
        elif plain.dtype in _INTEGERS:
            limits = torch.iinfo(plain.dtype)
            result = self.change(batch, limits.max).round().clamp(limits.min, limits.max)
        else:
            raise TypeError(f"an image holds floats or integers of 8 or 16 bits, not {plain.dtype}")
        result = result.to(plain.dtype).reshape(plain.shape)
        return (
            tv_tensors.wrap(result, like=image)
            if isinstance(image, tv_tensors.TVTensor)
            else result
        )


class RandomBlur(_OnFirstImage):
    """Blurs each image with a random kernel and adds Gaussian noise, to make training pairs.

    It draws from torch's generator, which a `DataLoader` seeds for each of its workers.

    Args:
        kernel_size: The kernel's window.
        noise: The standard deviation as a share of white, or a range to draw it from.
        shape: `"shake"`, `"motion"`, `"disk"` or `"gaussian"`.
    """

    def __init__(self, kernel_size: int = 15, noise: Range = 0.01, shape: str = "shake") -> None:
        super().__init__()
        self.kernel_size, self.shape = (
            count("kernel_size", kernel_size),
            one_of("shape", shape, _SHAPES),
        )
        self.noise = _range("noise", noise)

    def with_kernel(self, image: Tensor, white: float = 1.0) -> tuple[Tensor, Tensor]:
        """The blurred image or batch and its kernels, for training a non-blind layer."""
        images, layout = as_batch(image)
        kernels = self._draw(len(images)).to(images)
        level = white * images.new_empty(len(images), 1, 1, 1).uniform_(*self.noise)
        blurred = Blur(kernels, images.shape[2:], "replicate")(images)
        return layout.image(blurred + level * torch.randn_like(blurred)), layout.kernel(kernels)

    def change(self, image: Tensor, white: float) -> Tensor:
        return self.with_kernel(image, white)[0]

    def _draw(self, batch: int) -> Tensor:
        size = self.kernel_size
        if self.shape == "shake":
            return shake_kernel(size, batch=batch)
        extent = torch.empty(batch).uniform_(0.3, 1) * max(size - 1, 1)
        if self.shape == "motion":
            return motion_kernel(size, extent, 180 * torch.rand(batch))
        return (
            disk_kernel(size, extent / 2)
            if self.shape == "disk"
            else gaussian_kernel(size, extent / 6)
        )


class Shot(NamedTuple):
    """A simulated photograph.

    Attributes:
        blurred: The picture.
        sharp: What a still, noiseless camera would have taken. Lights or a subject change it.
        kernel: The shake at the frame's centre.
        camera: The `noise`, `gamma`, `white`, `grain` and `shot` that were drawn.
        unclipped: The sharp picture with its highlights as far beyond white as they were.
    """

    blurred: Tensor
    sharp: Tensor
    kernel: Tensor
    camera: Camera
    unclipped: Tensor


class RandomCamera(_OnFirstImage):
    """Takes each image again with a shaken camera of its own, to make training and test pairs.

    The image is turned into light, given lamps, shaken, clipped and encoded again. Then come noise,
    sharpening and JPEG. Each setting is a number or a range to draw from, with torch's generator.

    Args:
        shake: The blur's length in pixels.
        roll: How far the camera's turn moves the corners, as a share of that length.
        gamma: The response curve; 1 is linear.
        lights: The chance of a dim scene with lamps and highlights far beyond white.
        noise: Its standard deviation at mid-grey, as a share of white.
        grain: The width in pixels over which it is smoothed.
        shot: The power of the brightness with which its variance grows.
        sharpening: The strength of the camera's unsharp mask.
        quality: JPEG's, or None for no compression.
        subject: The pixels by which a subject moves during the exposure. It is an oval, cut from
            the image's own half turn and laid before it. Zero gives none.
        defocus: The largest radius of a defocus that grows with the depth across the frame.
    """

    subject = defocus = (0.0, 0.0)

    def __init__(
        self,
        *,
        shake: Range = (8, 40),
        roll: Range = (0, 0.4),
        gamma: Range = (1.8, 2.4),
        lights: float = 0.3,
        noise: Range = (0.004, 0.03),
        grain: Range = (0.3, 0.8),
        shot: Range = (0, 0.5),
        sharpening: Range = (0, 0.8),
        quality: Range | None = (80, 98),
        subject: Range = 0,
        defocus: Range = 0,
    ) -> None:
        super().__init__()
        self.shake, self.roll = _range("shake", shake), _range("roll", roll)
        self.gamma, self.lights = _range("gamma", gamma, 0.25, 4), _range("lights", lights, 0, 1)
        self.noise, self.grain = _range("noise", noise), _range("grain", grain, 0, 10)
        self.shot, self.sharpening = _range("shot", shot, -2, 2), _range("sharpening", sharpening)
        self.quality = None if quality is None else _range("quality", quality, 1, 99)
        self.subject, self.defocus = _range("subject", subject), _range("defocus", defocus)

    def shoot(self, image: Tensor, white: float = 1.0, kernel: Tensor | None = None) -> Shot:
        """The picture of an image or a batch whose white is `white`, with the truth about it.

        A `kernel`, such as that of a lens out of focus, takes the place of the shake.
        """
        images, layout = as_batch(image)

        def draw(ends: tuple[float, float]) -> Tensor:
            return images.new_empty(len(images), 1, 1, 1).uniform_(*ends)

        gamma, noise, grain, shot = map(draw, (self.gamma, self.noise, self.grain, self.shot))
        light = (images / white).clamp_min(_BLACK) ** gamma
        if self.lights[1]:
            light = simulation.with_lights(light, draw((0, 1)) < draw(self.lights))
        arriving = light
        if self.subject[1]:
            light, arriving = simulation.with_subject(light, draw(self.subject))
        if self.defocus[1]:
            arriving = simulation.defocused(arriving, draw(self.defocus))
        if kernel is None:
            steps = 8 * math.ceil(self.shake[1]) + 2
            path = simulation.shake(draw(self.shake), draw(self.roll), images.shape[2:], steps)
            kernel, blurred = simulation.central_kernel(path), simulation.exposed(arriving, path)
            # One window for all draws, so that kernels collate.
            kernel = resized_window(kernel, [2 * math.ceil(self.shake[1]) + 1] * 2)
        else:
            kernel = normalised(as_kernels(kernel, 2, images)).expand(len(images), -1, -1, -1)
            blurred = simulation.convolved(arriving, kernel)
        blurred, sharp = (x.clamp_min(_BLACK**4) ** (1 / gamma) for x in (blurred, light))
        blurred = simulation.with_noise(blurred.clamp_max(1), noise, grain, shot)
        blurred = simulation.sharpened(blurred, draw(self.sharpening)).clamp(0, 1)
        if self.quality is not None:
            blurred = simulation.compressed(blurred, draw(self.quality)).clamp(0, 1)
        parts = {"noise": noise * white, "gamma": gamma, "grain": grain, "shot": shot}
        camera = Camera(white=white, **{k: layout.number(v.flatten()) for k, v in parts.items()})
        blurred, clipped, sharp = (
            layout.image(white * x) for x in (blurred, sharp.clamp_max(1), sharp)
        )
        return Shot(blurred, clipped, layout.kernel(kernel), camera, sharp)

    def change(self, image: Tensor, white: float) -> Tensor:
        return self.shoot(image, white).blurred


class Deblur(_OnFirstImage):
    """`torchdeblur.deblur` as a transform, or `deconvolve` if the `kernel` is given.

    Args:
        kernel_size: A window that holds the unknown blur.
        estimator: What finds the kernel: a name or a module.
        method: What removes it: a name or a module.
        kernel: The blur, if it is known.
    """

    kernel: Tensor | None

    def __init__(
        self,
        kernel_size: KernelSize | None = None,
        estimator: str | KernelEstimator = "auto",
        method: str | Deconvolution = "auto",
        *,
        kernel: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.kernel_size = kernel_size
        self.estimator = named("estimator", estimator, ESTIMATORS, KernelEstimator)
        self.method = named("method", method, METHODS, Deconvolution)
        if isinstance(kernel, nn.Parameter):
            self.kernel = kernel
        else:
            self.register_buffer("kernel", None if kernel is None else as_tensor(kernel, "kernel"))

    def change(self, image: Tensor, white: float) -> Tensor:
        if self.kernel is None:
            return deblur(image, self.kernel_size, self.estimator, self.method).image
        return deconvolve(image, self.kernel, self.method)
