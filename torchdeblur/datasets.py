"""The standard benchmarks, read from folders that the user has downloaded."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torchvision.datasets import VisionDataset

__all__ = ["Levin", "Sample"]


class Sample(NamedTuple):
    """One case: images `(1, H, W)` in [0, 1], and the kernel `(h, w)` of a true convolution."""

    name: str
    blurred: Tensor
    sharp: Tensor | None
    kernel: Tensor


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
