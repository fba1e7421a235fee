"""The standard benchmarks, read from folders that the user has downloaded."""

import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchvision.datasets import VisionDataset
from torchvision.transforms.v2.functional import rgb_to_grayscale

from .files import read_image
from .files.formats import IMAGE_SUFFIXES
from .files.picture import white_of

__all__ = ["Kohler", "Levin", "Pairs", "Sample", "Sun"]

_BLURRED, _SHARP = ("blur", "blurred", "blurry", "input"), ("sharp", "gt", "target")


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
    do. The authors' `GroundTruth{scene}_{shake}.mat` holds the sharp frames along each shake, and
    `sharp` is then the middle one. Otherwise a scene's one frame is `sharp/{scene}.png` or `.jpg`,
    and may be offset by up to 100 px.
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
        frames = self._frames(index)
        sharp = _as_tensor(frames[len(frames) // 2]) if len(frames) else None
        return Sample(f"{scene}_{shake}", read_tensor(path), sharp, None)

    def frames(self, index: int) -> Iterator[Tensor]:
        """All the sharp frames of a case."""
        return map(_as_tensor, self._frames(index))

    def _frames(self, index: int) -> Any:
        from scipy.io import loadmat

        (scene, shake), root = self.cases[index][0], Path(self.root)
        for path in root.rglob(f"GroundTruth{scene}_{shake}.mat"):
            frames = loadmat(path)["GroundTruth"]
            return list(frames.flat) if frames.dtype == object else np.moveaxis(frames, 3, 0)
        paths = sorted(
            root.rglob(f"GroundTruth{scene}_{shake}_*.png"), key=lambda p: (len(p.name), p)
        )
        return [
            read_image(path).pixels for path in paths or sorted(root.glob(f"sharp/{scene}.*"))[-1:]
        ]


class Pairs(VisionDataset):  # type: ignore[misc]
    """Blurred pictures with their sharp ones, laid out as in GoPro, RealBlur and their like.

    Anywhere below `root`, a folder named `blur`, `blurred`, `blurry` or `input` lies beside one
    named `sharp`, `gt` or `target`. A pair has one name but for those words, as `blur_1.png` and
    `gt_1.png`. A blurred picture without its partner is an error.
    """

    def __init__(self, root: str | PathLike[str]) -> None:
        super().__init__(Path(root))
        self.pairs: dict[str, tuple[Path, Path]] = {}
        for folder in sorted(
            p for p in Path(root).rglob("*") if p.name.lower() in _BLURRED and p.is_dir()
        ):
            others = (p for p in sorted(folder.parent.iterdir()) if p.name.lower() in _SHARP)
            sharp = {name: path for other in others for name, path in _pictures(other).items()}
            for name, path in _pictures(folder).items():
                if name not in sharp:
                    raise FileNotFoundError(f"{path} has no sharp picture beside its folder")
                place = folder.parent.relative_to(root) / path.relative_to(folder).with_suffix("")
                self.pairs[place.as_posix()] = path, sharp[name]
        if not self.pairs:
            raise FileNotFoundError(f"{root} holds no pictures in folders like blur and sharp")

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: int) -> Sample:
        name, (blurred, sharp) = list(self.pairs.items())[index]
        return Sample(name, read_tensor(blurred), read_tensor(sharp), None)


def _pictures(folder: Path) -> dict[Path, Path]:
    """By their names, less the words for blurred and sharp."""
    words = "|".join(sorted((*_BLURRED, *_SHARP), key=len, reverse=True))
    paths = (p for p in sorted(folder.rglob("[!.]*")) if p.suffix.lower() in IMAGE_SUFFIXES)
    return {
        p.relative_to(folder).with_name(re.sub(f"[_-]?({words})[_-]?", "", p.stem) + "."): p
        for p in paths
    }


def read_tensor(path: Path, grey: bool = False) -> Tensor:
    """An image file as `(C, H, W)` in [0, 1]."""
    image = _as_tensor(read_image(path).pixels)
    return rgb_to_grayscale(image) if grey and len(image) == 3 else image


def _as_tensor(pixels: Any) -> Tensor:
    shares = np.atleast_3d(pixels / white_of(pixels.dtype))
    return torch.from_numpy(shares).float().movedim(-1, 0).contiguous()
