"""Grey pictures whose blur differs from region to region, as cameras and editors make them."""

import io
import math
import random
from collections import deque
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from kernels import log_uniform
from PIL import Image, ImageDraw, ImageFont
from scenes import SIDE, Scenes, word
from torch import Tensor

from torchdeblur.core.pixels import CELL, dilated, smoothed
from torchdeblur.operators.fourier import fft, ifft, transfer_function
from torchdeblur.operators.shapes import traced, wandering
from torchdeblur.regions.map.network import CURVED, DISK, SHARP, SOFT, STRAIGHT

_RECENT: deque[Tensor] = deque(maxlen=1000)
_MARGIN = 32
_GRID = (SIDE + 2 * _MARGIN,) * 2
_ROWS, _COLUMNS = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")


def chance(share: float) -> bool:
    return random.random() < share


class Blur(NamedTuple):
    """A line's `size` is its length, and a disk's its radius. `style` seeds its form."""

    kind: int
    size: float = 0.0
    angle: float = 0.0
    style: float = 0.0

    @classmethod
    def drawn(cls, longest: float, *kinds: int) -> "Blur":
        kind = random.choice(kinds)
        sizes = {DISK: (1.6, 14), SOFT: (2.6, 14), STRAIGHT: (2.8, 44), CURVED: (6, longest)}
        size = log_uniform(*sizes[kind]) if kind != SHARP else 0
        return cls(kind, size, random.uniform(0, math.pi), random.random())

    def kernel(self) -> Tensor:
        draw = random.Random(self.style)
        side = 2 * math.ceil(self.size * {DISK: 1.2, SOFT: 1.6}.get(self.kind, 0.7) + 1) + 1
        if self.kind in (DISK, SOFT):
            return self._spot(side, draw)
        if self.kind == CURVED:
            path = wandering((2,), 4 * side, torch.Generator().manual_seed(draw.getrandbits(32)))
            if draw.random() < 0.35:
                # A hand that rests for part of the exposure leaves a bright core.
                rest = path[:, draw.choice([0, -1, 2 * side]), None]
                path = torch.cat([path, rest.expand(-1, round(side * draw.uniform(0.3, 2.5)))], 1)
                path = path - path.mean(1, keepdim=True)
            path = path * (self.size / 2 / path.abs().max())
            return traced(side, *path)
        # A video's frames that were averaged leave separate copies.
        time = torch.linspace(-0.5, 0.5, draw.randint(7, 13) if draw.random() < 0.12 else 4 * side)
        is_steady = draw.random() < 0.55
        pace, bend = (0 if is_steady else draw.gauss(0, spread) for spread in (0.3, 0.15))
        along, aside = time + pace * (time**2 - 1 / 12), bend * (time**2 - 1 / 12)
        sin, cos = (self.size * turn(self.angle) for turn in (math.sin, math.cos))
        return traced(side, along * sin + aside * cos, along * cos - aside * sin)

    def _spot(self, side: int, draw: random.Random) -> Tensor:
        offsets = torch.arange(side) - side // 2.0
        is_ideal, turn = draw.random() < 0.45, offsets[:, None].atan2(offsets) + self.angle
        rim = 0.04 * (draw.choice([2, 2, 5, 6, 7]) * turn).cos() * draw.random() * (not is_ideal)
        radius = offsets[:, None].hypot(offsets) * (1 + rim)
        if self.kind == SOFT:
            taps = (-((radius / self.size * 1.41) ** draw.uniform(1.6, 2.6))).exp()
        else:
            edge, ring = (
                (1, 0) if is_ideal else (1 + 0.4 * self.size * draw.random(), draw.gauss(0, 0.4))
            )
            taps = ((self.size - radius) / edge + 0.5).clamp(0, 1)
            taps = taps * (ring * (radius / self.size).clamp_max(1) ** 2).exp()
        return taps / taps.sum()

    def of(self, light: Tensor) -> Tensor:
        if self.kind == SHARP:
            return light
        spectrum = fft(F.pad(light[None], (_MARGIN,) * 4, mode="reflect")[0], _GRID)
        blurred = ifft(spectrum * transfer_function(self.kernel(), _GRID), _GRID)
        return blurred[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

    def labels(self) -> Tensor:
        """Its kind, size and angle. A curved path has those of the line that is most like it."""
        if self.kind != CURVED:
            return self._plain()
        kernel = self.kernel()
        y, x = (offsets := torch.arange(len(kernel)) - len(kernel) // 2.0)[:, None], offsets
        a, b, c = (float((kernel * z).sum()) for z in (y * y, x * x, x * y))
        longer = (a + b) / 2 + math.hypot((a - b) / 2, c)
        kind = STRAIGHT if a + b - longer < 0.3 + longer / 150 and longer < 190 else CURVED
        return Blur(kind, math.sqrt(12 * longer), math.atan2(2 * c, b - a) / 2, 0)._plain()

    def _plain(self) -> Tensor:
        return torch.tensor([self.kind, self.size, self.angle]).view(3, 1, 1).float()


class Layer(NamedTuple):
    """Its `sharp` and `blurred` light, its pixels' `labels`, and its `blurs` with their shares."""

    sharp: Tensor
    blurred: Tensor
    labels: Tensor
    blurs: list[tuple[Blur, Tensor]]


def _slope() -> Tensor:
    """From zero to one across the picture."""
    turn, steepness = random.uniform(0, math.tau), log_uniform(0.3, 1.5)
    ramp = _ROWS * math.sin(turn) + _COLUMNS * math.cos(turn) + random.uniform(-0.4, 0.4)
    return (0.5 + steepness * ramp / 2).clamp(0, 1)


def layer(light: Tensor, first: Blur, varies: bool) -> Layer:
    """Under a blur that may grow or turn across the picture."""
    if not varies or first.kind in (SHARP, CURVED):
        return Layer(
            light, first.of(light), first.labels().expand(3, SIDE, SIDE), [(first, _ROWS * 0 + 1)]
        )
    least, turn = (
        first.size * max(random.uniform(-0.2, 0.8), 0),
        random.gauss(0, 0.35) * chance(0.5),
    )
    place, count = (
        _slope(),
        min(max(round((first.size - least) / (1.5 if first.kind == STRAIGHT else 0.6)), 2), 8),
    )
    blurs = []
    for n in range(count + 1):
        size, angle = (
            least + (first.size - least) * n / count + 0.01,
            first.angle + turn * n / count,
        )
        blurs.append(
            (first._replace(size=size, angle=angle), (1 - (count * place - n).abs()).relu())
        )
    size = least + (first.size - least) * place
    kind = first.kind * (size > {DISK: 1.4, SOFT: 2.2, STRAIGHT: 2.2}[first.kind])
    labels = torch.stack([kind, size, first.angle + turn * place])
    return Layer(light, sum(blur.of(light) * share for blur, share in blurs), labels, blurs)


def outline() -> Tensor:
    """A subject's opacity: a blob, an ellipse, a box or an upright figure."""
    down, across = (random.uniform(-0.9, 0.9) for _ in range(2))
    height, width = (log_uniform(0.17, 1.5) for _ in range(2))
    y, x, power = (_ROWS - down) / height, (_COLUMNS - across) / width, random.choice([2, 2, 2, 6])
    waves = F.interpolate(torch.randn(1, 1, *[random.randint(3, 10)] * 2), SIDE, mode="bicubic")[
        0, 0
    ]
    radius = (y.abs() ** power + x.abs() ** power) ** (1 / power) + 0.25 * waves * chance(0.7)
    return ((1 - radius) * min(height, width) * SIDE / 2).clamp(0, 1)


def figure() -> tuple[Tensor, Tensor]:
    """The opacity and the tones of a subject with limbs and wheels."""
    sheet = Image.new("LA", (2 * SIDE, 2 * SIDE))
    pen, size = ImageDraw.Draw(sheet), log_uniform(0.35, 1.2) * SIDE
    joints = [(random.uniform(0.4, 1.6) * SIDE, random.uniform(0.4, 1.6) * SIDE)]
    for n in range(random.randint(5, 16)):
        (x, y), turn = random.choice(joints), random.uniform(0, math.tau)
        length, width = size * random.uniform(0.3, 1), round(size * log_uniform(0.15, 0.7) / 1.1**n)
        end, ink = (x + length * math.cos(turn), y + length * math.sin(turn)), random.randrange(256)
        if chance(0.1):
            pen.circle(end, length / 2, None, (ink, 255), max(width // 3, 2))
        else:
            pen.line([(x, y), end], (ink, 255), width)
            pen.circle(end, width / 2, (ink, 255))
        joints.append(end)
    tones, alpha = torch.from_numpy(np.array(sheet.reduce(2))).unbind(2)
    return alpha / 255, tones / 255


def in_front(back: Layer, light: Tensor, alpha: Tensor, blur: Blur) -> Layer:
    own = layer(torch.stack([alpha * light, alpha]), blur, chance(0.3))
    front, cover = own.blurred
    # The edge of a sharp thing is sharp, and that of a blurred one spreads.
    covered = cover > 0.2 if blur.kind != SHARP else alpha > 0.5
    blurs = [(x, share * ~covered) for x, share in back.blurs]
    blurs += [(x, share * covered) for x, share in own.blurs]
    labels = own.labels.where(covered, back.labels)
    return Layer(back.sharp.lerp(light, alpha), front + (1 - cover) * back.blurred, labels, blurs)


def graphic() -> Tensor:
    """A drawing or a screenshot: flat tones, outlines and letters."""
    scale = random.choice([1, 2, 3])
    side, tone = scale * SIDE, lambda: random.choice([0, 255, random.randint(0, 255)])
    picture = Image.new("L", (side, side), random.choice([255, 255, tone()]))
    pen, width = ImageDraw.Draw(picture), round(log_uniform(1, 7) * scale)
    for _ in range(round(log_uniform(1, 25))):
        (left, right), (top, bottom) = (
            sorted(random.uniform(-0.4, 1.4) * side for _ in "ab") for _ in "xy"
        )
        shape = random.choice([pen.ellipse, pen.rectangle])
        shape(
            (left, top, right, bottom),
            tone() if chance(0.7) else None,
            tone() if chance(0.6) else None,
            width,
        )
        pen.line([random.uniform(0, side) for _ in range(4 * chance(0.3))], tone(), width)
    if chance(0.3):
        _rule(pen, side, tone(), width)
    _letter(pen, scale, tone(), random.randint(0, 10) * chance(0.7))
    small = picture.resize((SIDE, SIDE), random.choice([Image.LANCZOS, Image.BOX, Image.BICUBIC]))
    return torch.from_numpy(np.array(small)) / 255


def _rule(pen: ImageDraw.ImageDraw, side: int, ink: int, width: int) -> None:
    """The lines of a table, stripes, or a chequerboard."""
    step, style = round(log_uniform(0.04, 0.5) * side), random.randrange(3)
    for n in range(0, side, step):
        pen.line((0, n, side, n), ink, width if style else step // 2)
        for m in range(n % (2 * step), side, 2 * step) if style == 1 else ():
            pen.rectangle((m, n, m + step - 1, n + step - 1), ink)
        if style == 2:
            pen.line((n, 0, n, side), ink, width)


def _screen(scenes: Scenes) -> "Picture":
    """No camera took it, so it has no noise. It may be shaded, and show a photograph."""
    values = graphic().lerp(_slope(), 0.6 * random.random() * chance(0.25))
    values = smoothed(values, [random.uniform(0, 0.8) * chance(0.5)] * 2)
    soft, blur = 0 * values, Blur(SHARP)
    if chance(0.25):
        (photograph, unsure), window = scene(scenes), torch.zeros_like(values)
        window[random.randrange(SIDE // 2) :, random.randrange(SIDE // 2) :] = 1
        values, soft = values.lerp(photograph, window), unsure * window
    labels = blur.labels().expand(3, SIDE, SIDE)
    return Picture(stored(values), values, labels, 1 - soft, [(blur, 1 + 0 * soft)], 2.2)


def _letter(pen: ImageDraw.ImageDraw, scale: int, ink: int, lines: int) -> None:
    for _ in range(lines):
        font = ImageFont.load_default(round(scale * log_uniform(10, 60)))
        place = [random.uniform(-0.1, 0.9) * scale * SIDE for _ in range(2)]
        pen.text(place, " ".join(word() for _ in range(random.randint(1, 4))), ink, font)


def scene(scenes: Scenes) -> tuple[Tensor, Tensor]:
    """Mostly one of the last thousand again, turned, since cutting one is dear."""
    if len(_RECENT) < 20 or chance(0.1):
        _RECENT.append(_fresh(scenes))
    planes = random.choice(_RECENT)
    values, soft = (planes.mT if chance(0.5) else planes).flip([n for n in (1, 2) if chance(0.5)])
    return values.contiguous(), soft


def fenced(values: Tensor) -> Tensor:
    """With slats or pickets over a part, which must not pass for rings."""
    turn = random.choice([0, math.pi / 2, random.uniform(0, math.pi)]) + random.gauss(0, 0.08)
    across = _ROWS * math.sin(turn) + _COLUMNS * math.cos(turn)
    phase = across * (1 + random.gauss(0, 0.15) * across) * SIDE * math.pi / log_uniform(4, 24)
    slats = (log_uniform(1, 5) * (phase.sin() + random.uniform(-0.6, 0.6)) + 0.5).clamp(0, 1)
    return values.lerp(0 * values + random.random(), slats * outline() * random.uniform(0.4, 1))


def _fresh(scenes: Scenes) -> Tensor:
    """A scene's values, and the cells that its own lens left soft, which can teach nothing."""
    values = graphic() if chance(0.07) else scenes.batch(1, SIDE, grey=True)[0, 0]
    if chance(0.25):
        values = fenced(values)
    fine, coarse = (
        F.max_pool2d(
            sum((values.roll(n, a) + values.roll(-n, a) - 2 * values).abs() for a in (0, 1))[None],
            48,
            16,
            16,
        )
        for n in (1, 5)
    )
    soft = (fine < 0.3 * coarse) & (coarse > 0.06)
    return torch.stack([values, F.interpolate(soft[None].float(), SIDE)[0, 0]])


class Picture(NamedTuple):
    """What is `seen`, what it should become, each pixel's `labels`, and where those are `sure`."""

    seen: Tensor
    sharp: Tensor
    labels: Tensor
    sure: Tensor
    blurs: list[tuple[Blur, Tensor]]
    gamma: float


def _subjects(behind: int) -> list[int]:
    """The kinds of blur of those before a background of this kind."""
    if behind == SHARP:
        count, kinds = [0, 1, 1, 1, 2], [*[STRAIGHT] * 5, CURVED, DISK, SHARP]
    else:
        count, kinds = [0, 0, 0, 1, 1, 2], [*[SHARP] * 5, STRAIGHT, DISK]
        kinds += [DISK] * 5 * (behind == DISK)
    return random.choices(kinds, k=random.choice(count))


def picture(scenes: Scenes, *kinds: int, longest: float = 90, bokeh: bool = False) -> Picture:
    """With a background under one of these kinds of blur, and perhaps subjects.

    With `bokeh` a subject moves before a scene that is meant to be soft, and so counts as sharp.
    """
    if chance(0.1) and not bokeh:
        return _screen(scenes)
    gamma, width = random.choice([1, 2.2, 2.2, 2.2, 1.6]), random.uniform(0, 0.8)
    width += 0.3 * chance(0.3) * random.random()
    # A scanner or a sensor is often softer along one axis.
    lens = [width * (1 - 0.35 * random.random() * chance(0.4)) for _ in "yx"]
    glare = random.uniform(2, 40) * chance(0.2)
    dusk = log_uniform(0.03, 0.6) if chance(0.12) else 1

    def light_of(values: Tensor) -> Tensor:
        light = values ** (gamma if gamma > 1 or chance(0.5) else 2.2)
        light = light + glare * (light - 0.9).relu()
        return smoothed(light * dusk + _lamps() if dusk < 1 else light, lens)

    values, soft = scene(scenes)
    light, behind = light_of(values), Blur.drawn(longest, *kinds)
    if bokeh:
        light, soft = Blur(random.choice([DISK, SOFT]), random.uniform(3, 14)).of(light), 0 * soft
    whole = layer(light, behind, chance(0.45))
    for kind in [STRAIGHT] if bokeh else _subjects(behind.kind):
        (values, unsure), alpha = scene(scenes), outline()
        if chance(0.5):
            alpha, tones = figure()
            values = values.lerp(tones, random.uniform(0, 0.9))
        whole = in_front(whole, light_of(values), alpha, Blur.drawn(longest, kind))
        soft = soft.lerp(unsure, alpha)
    seen, sharp = (x.clamp(1e-7, 1) ** (1 / gamma) for x in (whole.blurred, whole.sharp))
    seen, labels = processed(seen), whole.labels
    if chance(0.12):
        (alpha, ink), crisp = _overlay(), torch.zeros_like(labels)
        seen, sharp = (x.lerp(x * 0 + ink, alpha) for x in (seen, sharp))
        near = dilated(alpha[None, None], 9)[0] > 0.3
        labels, soft = crisp.where(near, labels), soft * ~near[0]
    return Picture(stored(seen), sharp, labels, 1 - soft, whole.blurs, gamma)


def _lamps() -> Tensor:
    """Small lights, far brighter than white."""
    lit = torch.rand(SIDE, SIDE) < log_uniform(2, 60) / SIDE**2
    power = log_uniform(5, 200) * torch.randn(SIDE, SIDE).exp()
    return smoothed(lit * power, [random.uniform(0.4, 1.5)] * 2)


def processed(values: Tensor) -> Tensor:
    """With noise that may differ by direction, the camera's smoothing of it, and its sharpening."""
    grain = [random.uniform(0, 0.9)] * 2 if chance(0.65) else [random.uniform(0, 1.1) for _ in "yx"]
    noise = smoothed(torch.randn_like(values), grain)
    level = log_uniform(0.0007, 0.025) * chance(0.92) * min(3 * float(values.mean()) + 0.2, 1)
    values = values + noise / noise.std() * level * ((values + 0.05) / 0.55) ** random.uniform(
        -0.1, 0.5
    )
    if chance(0.15):
        detail = values - smoothed(values, (1, 1))
        values = values - detail / (1 + (detail / (2 * level + 0.002)) ** 2)
    if chance(0.45):
        values = values + random.uniform(0, 1.2) * (
            values - smoothed(values, [random.uniform(0.7, 1.8)] * 2)
        )
    return values.clamp(0, 1)


def _overlay() -> tuple[Tensor, float]:
    """The opacity and the tone of captions, or of bars along the frame."""
    sheet = Image.new("L", (SIDE, SIDE))
    if is_text := chance(0.7):
        _letter(ImageDraw.Draw(sheet), 1, 255, random.randint(1, 3))
    else:
        ImageDraw.Draw(sheet).rectangle((0, 0, SIDE, random.randint(2, 60)), 255)
        sheet = sheet.rotate(random.choice([0, 90, 180, 270]))
    return torch.from_numpy(np.array(sheet)) / 255, random.choice(
        [0, 1, 1, random.random()] if is_text else [0, 0, 1]
    )


def stored(values: Tensor) -> Tensor:
    if chance(0.12):
        return values
    picture, shift = Image.fromarray((255 * values).round().byte().numpy()), random.randrange(CELL)
    if chance(0.7):
        # The blocks of a picture that was cropped lie anywhere.
        padded = Image.fromarray(np.pad(picture, (shift, 0), "edge"))
        padded.save(file := io.BytesIO(), "JPEG", quality=round(100 - log_uniform(3, 50)))
        picture = Image.open(file).crop((shift, shift, shift + SIDE, shift + SIDE))
    return torch.from_numpy(np.array(picture)) / 255
