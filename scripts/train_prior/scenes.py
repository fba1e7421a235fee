"""The sharp pictures to train on: photographs at several sizes, and drawn pages and shapes."""

import math
import random
from itertools import islice
from pathlib import Path

import matplotlib
import torch
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from streams import streamed
from torch import Tensor
from torchvision.transforms.functional import pil_to_tensor

SIDE = 256
"""Of the largest square, which is large enough for its camera to be measured."""
_SIZES = 1.0, 0.75, 0.55
_DRAWN = 384
"""Pixels a side. Pictures are drawn three times as large, and reduced."""
_SUFFIXES = ".png", ".jpg", ".jpeg", ".webp"
_LETTERS = "eeeeeettttaaaaoooiiinnnssshhrrrddlllcuumwfgypbvkjxqz"


def _colour(saturation: float = 1.0) -> tuple[int, ...]:
    grey = random.random()
    return tuple(round(255 * (grey + saturation * (random.random() - grey))) for _ in range(3))


def word() -> str:
    if random.random() < 0.12:
        return str(random.randrange(10 ** random.randint(1, 5)))
    word = "".join(random.choices(_LETTERS, k=random.randint(1, 9)))
    case = random.choices([str.lower, str.title, str.upper], [6, 2, 1])[0]
    return case(word) + random.choice(["", "", "", "", ",", "."])


def _write(picture: Image.Image, ink: tuple[int, ...], density: float) -> None:
    """Lines of random letters: no language, so that the network cannot learn to guess words."""
    fonts = Path(matplotlib.get_data_path(), "fonts/ttf")
    names = (
        "DejaVuSans.",
        "DejaVuSans-",
        "DejaVuSerif.",
        "DejaVuSerif-",
        "STIXGeneral",
        "cmr",
        "cmss",
    )
    fonts = sorted(path for path in fonts.iterdir() if path.name.startswith(names))
    pen, top = ImageDraw.Draw(picture), 0
    while top < picture.height:
        size = round(3 * math.exp(random.uniform(math.log(9), math.log(48))))
        font = ImageFont.truetype(random.choice(fonts), size)
        for _ in range(random.randint(1, 7)):
            if random.random() < density:
                line = " ".join(word() for _ in range(picture.width // size))
                pen.text((random.randint(-size, 3 * size), top), line, ink, font)
            top += round(size * random.uniform(1.1, 1.6))


def page(photograph: Image.Image) -> Image.Image:
    """Print on paper, a coloured sign, or a caption over a photograph."""
    kind, side = random.random(), 3 * _DRAWN
    paper, ink = _colour(0.7), _colour(0.7)
    if kind < 0.65:
        paper = tuple(random.randint(235, 255) for _ in range(3))
        ink = (random.randint(0, 90),) * 3
    picture = Image.new("RGB", (side, side), paper)
    texture = 1 if kind > 0.9 else random.uniform(0, 0.08)
    picture = Image.blend(picture, photograph.resize((side, side)), texture)
    _write(picture, ink, 0.9)
    return picture.rotate(random.gauss(0, 4), Image.Resampling.BICUBIC, fillcolor=paper)


def leaves(photograph: Image.Image) -> Image.Image:
    """Dead leaves: discs, polygons, lines and rows of windows that hide each other."""
    side, saturation = 3 * _DRAWN, random.random()
    picture = Image.new("RGB", (side, side), _colour(saturation))
    pen, least = ImageDraw.Draw(picture), random.uniform(4, 16)
    for _ in range(round(math.exp(random.uniform(4.5, 7.8)))):
        x, y, kind = random.uniform(0, side), random.uniform(0, side), random.random()
        size, colour = min(least * random.paretovariate(0.9), side / 4), _colour(saturation)
        if kind < 0.4:
            pen.ellipse((x, y, x + 2 * size, y + size * random.uniform(0.6, 3)), colour)
        elif kind < 0.85:
            corners = [(random.gauss(x, size), random.gauss(y, size)) for _ in range(3)]
            pen.polygon(corners, colour)
        elif kind < 0.98:
            end = random.gauss(x, 6 * size), random.gauss(y, 6 * size)
            pen.line([(x, y), end], colour, random.randint(2, 8))
        else:
            across, down = random.uniform(9, 45), random.uniform(12, 90)
            for column in range(random.randint(3, 14)):
                for row in range(4):
                    left, top = x + column * across, y + row * down
                    pen.rectangle((left, top, left + across / 2, top + 0.7 * down), colour)
    picture = picture.rotate(random.gauss(0, 10), Image.Resampling.BICUBIC)
    return Image.blend(picture, photograph.resize((side, side)), random.uniform(0, 0.35))


def strokes(photograph: Image.Image) -> Image.Image:
    """Curved and tapering, as twigs, blades and wires are against the sky or in the dark."""
    side, saturation = 3 * _DRAWN, random.uniform(0.3, 1)
    ground, ink = (random.randint(190, 255),) * 3, _colour(saturation)
    ground = ground if random.random() < 0.6 else _colour(saturation)
    ink = tuple(round(value * random.uniform(0.4, 0.9)) for value in ink)
    picture = Image.new("RGB", (side, side), ground)
    pen, widest = ImageDraw.Draw(picture), random.uniform(3, 22)
    for _ in range(random.randint(60, 400)):
        x, y, angle = random.uniform(0, side), random.uniform(0, side), random.uniform(0, math.tau)
        width, bend = widest * random.uniform(0.3, 1) ** 2, random.gauss(0, 0.04)
        pace, shade, sides = random.uniform(3, 16), random.uniform(0.5, 1.4), ([], [])
        for n in range(25):
            half, along = width * math.sin(n / 8) ** 0.7 + 0.5, (math.cos(angle), math.sin(angle))
            for edge, offset in zip(sides, (half, -half), strict=True):
                edge.append((x - offset * along[1], y + offset * along[0]))
            x, y, angle = x + pace * along[0], y + pace * along[1], angle + bend
        pen.polygon(sides[0] + sides[1][::-1], tuple(round(value * shade) for value in ink))
    picture = picture.filter(ImageFilter.GaussianBlur(random.uniform(0, 2.2)))
    return Image.blend(picture, photograph.resize((side, side)), random.uniform(0, 0.2))


def night(photograph: Image.Image) -> Image.Image:
    """Points of light, singly and in strings, on a dark scene."""
    side, dimming = 3 * _DRAWN, random.uniform(0, 0.55) ** 2
    picture = photograph.resize((side, side)).point(lambda value: dimming * value)
    pen, saturation = ImageDraw.Draw(picture), random.random() ** 2
    for _ in range(random.randint(20, 200)):
        x, y, radius = random.uniform(0, side), random.uniform(0, side), random.uniform(1, 2.3) ** 2
        colour = _colour(saturation)
        colour = tuple(round(255 * (value + 30) / (max(colour) + 30)) for value in colour)
        across, down = random.gauss(0, 25), random.gauss(0, 25)
        for n in range(random.choice([1, 1, 1, 4, 10])):
            pen.circle((x + n * across, y + n * down), radius, colour)
    return picture


class Scenes:
    """Draws batches of squares, turned and recoloured at random."""

    def __init__(self, folder: Path, drawn: int, workers: int) -> None:
        paths = sorted(p for p in folder.rglob("*") if p.suffix.lower() in _SUFFIXES)
        photographs = [Image.open(path).convert("RGB") for path in paths]
        photographs = [picture for picture in photographs if min(picture.size) >= SIDE]
        if not photographs:
            raise SystemExit(f"{folder} holds no picture of at least {SIDE} px a side")
        self.photographs = [
            pil_to_tensor(picture.resize(size, Image.Resampling.LANCZOS))
            for picture in photographs
            for scale in _SIZES
            if min(size := [round(scale * n) for n in picture.size]) >= SIDE
        ]

        def drawing() -> Tensor:
            (draw,) = random.choices([page, leaves, strokes, night], [3, 3, 2, 1])
            return pil_to_tensor(draw(random.choice(photographs)).reduce(3))

        self.drawn = [x.clone() for x in islice(streamed(drawing, workers), drawn)]

    def batch(self, size: int, side: int, grey: bool) -> Tensor:
        images = torch.stack([self._square(side) for _ in range(size)])
        return images.mean(1, keepdim=True) if grey else images

    def _square(self, side: int) -> Tensor:
        pictures = self.drawn if random.random() < 0.32 else self.photographs
        # Many photographs have a soft background, which teaches little.
        squares = [_cut(random.choice(pictures), side) for _ in range(random.randint(1, 3))]
        image = max(squares, key=lambda x: float(x[1].diff().abs().mean()))
        image = image.rot90(random.randrange(4), (1, 2))
        image = image.flip(2) if random.random() < 0.5 else image
        if random.random() < 0.25:
            image = image[torch.randperm(3)]
        grey = image.mean(0, keepdim=True)
        image = torch.lerp(grey, image, random.uniform(0.5, 1.3)).clamp(0, 1)
        return image ** math.exp(random.gauss(0, 0.2)) * min(random.uniform(0.6, 1.3), 1)


def _cut(picture: Tensor, side: int) -> Tensor:
    top, left = (random.randint(0, n - side) for n in picture.shape[1:])
    return picture[:, top : top + side, left : left + side] / 255
