"""The standard benchmarks, read from folders that the user has downloaded."""

import re
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.datasets import VisionDataset
from torchvision.transforms.v2.functional import rgb_to_grayscale

from .files import read_image
from .files.picture import white_of

__all__ = ["Kohler", "Levin", "Sample", "Sun"]


class Sample(NamedTuple):
    """One case.

    Attributes:
        name: What the set calls it.
        blurred: `(C, H, W)` in [0, 1].
        sharp: The same, or None if the folder lacks it.
        kernel: `(h, w)`, of a true convolution, or None if the set has none.
    """

    name: str
    blurred: Tensor
    sharp: Tensor | None
    kernel: Tensor | None


class Levin(VisionDataset):  # type: ignore[misc]
    """The 32 real captures of Levin, Weiss, Durand and Freeman (2009): 4 scenes under 8 shakes.

    `root` holds `im05_flit01.mat` to `im08_flit08.mat`, or the 2011 release's `im01_ker01.mat` to
    `im04_ker08.mat`. Each capture is offset from its sharp image by a few pixels, so score with
    `torchdeblur.metrics.aligned_mse`.
    """

    def __init__(self, root: str | PathLike[str]) -> None:
        super().__init__(Path(root))
        self.files: dict[str, Path] = {}
        for scene in range(1, 5):
            for shake in range(1, 9):
                for name in (
                    f"im{scene + 4:02}_flit{shake:02}.mat",
                    f"im{scene:02}_ker{shake:02}.mat",
                ):
                    if (path := Path(root, name)).is_file():
                        self.files[f"im{scene}_k{shake}"] = path
        if not self.files:
            raise FileNotFoundError(f"{root} holds no file like im05_flit01.mat or im01_ker01.mat")

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Sample:
        from scipy.io import loadmat

        name, path = list(self.files.items())[index]
        arrays = loadmat(path)
        blurred, sharp, kernel = (
            torch.from_numpy(arrays[key]).float().contiguous() for key in "yxf"
        )
        # The files hold the kernel of a correlation.
        return Sample(name, blurred[None], sharp[None], kernel.flip(0, 1))


class Sun(VisionDataset):  # type: ignore[misc]
    """The 640 images of Sun, Cho, Wang and Hays (2013): 80 scenes under Levin's 8 kernels.

    `root` holds `input80imgs8kernels/{i}_{j}_blurred.png` and, in `all_deblur_results/`,
    `kernel{j}_groundtruth_kernel.png` and `img{i}_groundtruth_img.png`. Any subset will do. A sharp
    image is 50 px smaller on each side than its blurred ones, and is None where it is missing.
    """

    def __init__(self, root: str | PathLike[str]) -> None:
        super().__init__(Path(root))
        found = (
            re.fullmatch(r"(\d+)_(\d+)_blurred", p.stem)
            for p in Path(root).glob("input80imgs8kernels/*.png")
        )
        self.cases = sorted((int(match[1]), int(match[2])) for match in found if match)
        if not self.cases:
            raise FileNotFoundError(
                f"{root} holds no file like input80imgs8kernels/1_1_blurred.png"
            )

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, index: int) -> Sample:
        scene, shake = self.cases[index]
        truths = Path(self.root, "all_deblur_results")
        blurred = read_tensor(
            Path(self.root, f"input80imgs8kernels/{scene}_{shake}_blurred.png"), grey=True
        )
        kernel = read_tensor(truths / f"kernel{shake}_groundtruth_kernel.png", grey=True)[0]
        sharp = truths / f"img{scene}_groundtruth_img.png"
        return Sample(
            f"{scene}_{shake}",
            blurred,
            read_tensor(sharp, grey=True) if sharp.exists() else None,
            kernel / kernel.sum(),
        )


class Kohler(VisionDataset):  # type: ignore[misc]
    """Köhler, Hirsch, Mohler, Schölkopf and Harmeling's (2012) 4 scenes under 12 real shakes.

    A robot played the shakes back, so the blur varies a little across the frame and there is no
    kernel. The pictures are in colour and in linear light.

    Below `root` lie `Blurry{scene}_{shake}.png` or `blurred/{scene}_{shake}.png`; any subset will
    do. A scene's sharp frame is `sharp/{scene}.png` or `.jpg`, and may be offset by up to 100 px.
    """

    def __init__(self, root: str | PathLike[str]) -> None:
        super().__init__(Path(root))
        paths = [*Path(root).rglob("Blurry*.png"), *Path(root).glob("blurred/*.png")]
        found = ((re.fullmatch(r"(?:Blurry)?(\d+)_(\d+)", path.stem), path) for path in paths)
        self.cases = sorted({(int(m[1]), int(m[2])): path for m, path in found if m}.items())
        if not self.cases:
            raise FileNotFoundError(f"{root} holds no file like Blurry1_1.png or blurred/1_1.png")

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, index: int) -> Sample:
        (scene, shake), path = self.cases[index]
        frames = sorted(Path(self.root).glob(f"sharp/{scene}.*"))
        sharp = read_tensor(frames[-1]) if frames else None
        return Sample(f"{scene}_{shake}", read_tensor(path), sharp, None)


def read_tensor(path: Path, grey: bool = False) -> Tensor:
    """An image file as `(C, H, W)` in [0, 1]."""
    pixels = read_image(path).pixels
    image = torch.from_numpy(np.atleast_3d(pixels / white_of(pixels.dtype))).float().movedim(-1, 0)
    return rgb_to_grayscale(image) if grey and len(image) == 3 else image.contiguous()
