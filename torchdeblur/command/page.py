"""One static page for a run: a slider, the kernel and the verdict for each picture.

Each file leaves a card and its pictures in a folder beside the page, which is built from the cards.
So a run that resumes, or that several ranks share, gives the same page.
"""

import io
import json
import os
from hashlib import sha256
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

from PIL import Image

from ..files import FileError, Picture
from ..files.atomic import created
from .outcomes import most_doubtful, remark_on
from .plan import PAGE_FILES, Job
from .report import busiest, drawn, shown
from .restorer import Restored

_MARK = '<meta name="generator" content="torchdeblur">'
_WHOLE, _DETAIL = 1400, 320


class Page:
    def __init__(self, path: Path, jobs: list[Job], overwrite: bool) -> None:
        self.path, self.jobs = path, jobs
        self.folder = path.with_name(path.name + PAGE_FILES)
        if path.exists() and not overwrite:
            with path.open("rb") as file:
                if _MARK.encode() not in file.read(1000):
                    raise FileError(f"{path} exists: pass --overwrite to replace it")

    def _file(self, job: Job, ending: str) -> Path:
        """Named by a hash, so that no file's name becomes part of an address."""
        name = sha256(os.fsencode(self._from_here(job.output))).hexdigest()[:16]
        return self.folder / f"{name}.{ending}"

    def _from_here(self, path: Path) -> str:
        """The page can be moved with its results, and tells nothing of the folders above it."""
        return os.path.relpath(path, self.path.parent)

    def has(self, job: Job) -> bool:
        return "size" in _card(self._file(job, "json"))

    def add(self, job: Job, before: Picture, after: Picture, found: list[Restored]) -> None:
        """`found` is empty for a result that an earlier run left."""
        wholes = shown(before, after)
        box = busiest(wholes[1], _DETAIL)
        for name, whole in zip(("before", "after"), wholes, strict=True):
            self._save(job, f"{name}-detail.png", whole.crop(box))
            whole.thumbnail((_WHOLE, _WHOLE), Image.Resampling.LANCZOS)
            self._save(job, f"{name}.jpg", whole)
        card: dict[str, Any] = {"size": wholes[0].size, "detail": [box[2] - box[0]] * 2}
        if not found:
            card["verdict"] = "kept from an earlier run"
        else:
            kernel, card["kernel"] = drawn(found[0])
            self._save(job, "kernel.png", kernel)
            worst = most_doubtful(found)
            card |= {"confidence": worst.confidence, "remark": remark_on(found)}
            card["verdict"] = worst.verdict or "restored with the given blur"
        self._note(job, card)

    def add_failure(self, job: Job, cause: str) -> None:
        self._note(job, {"verdict": "failed", "remark": cause})

    def _note(self, job: Job, card: dict[str, Any]) -> None:
        name = str(job.source)
        if os.path.isabs(name):
            for private, public in (name, job.source.name), (str(job.output), job.output.name):
                card["remark"] = (card.get("remark") or "").replace(private, public)
            name = job.source.name
        paths = {"input": name, "output": self._from_here(job.output)}
        self._write(self._file(job, "json"), json.dumps(card | paths).encode())

    def write(self) -> None:
        """Again for as long as other ranks add cards, so that the last page has them all."""
        written = None
        while (text := self._text()) != written:
            self._write(self.path, text.encode(errors="backslashreplace"))
            written = text

    def _text(self) -> str:
        own = {self._file(job, "json") for job in self.jobs}
        cards = [(path, _card(path)) for path in self.folder.glob("*.json")]
        # Those of other runs stay for as long as their results do.
        cards = [(path, card) for path, card in cards if card]
        gone = [
            p for p, c in cards if p not in own and not (self.path.parent / c["output"]).exists()
        ]
        for picture in (x for path in gone for x in self.folder.glob(f"{path.stem}.*")):
            picture.unlink(missing_ok=True)
        cards = [(path, card) for path, card in cards if path not in gone]
        cards.sort(key=lambda pair: (_certainty(pair[1]), pair[1]["input"]))
        doubtful = sum(_certainty(card) < 0.5 for _, card in cards)
        summary = f"{len(cards)} file(s)."
        summary += f" The first {doubtful} failed or are doubtful." * bool(doubtful)
        template = Template(files(__package__).joinpath("page.html").read_text("utf-8"))
        body = "\n".join(self._article(*pair) for pair in cards)
        return template.substitute(mark=_MARK, summary=summary, cards=body)

    def _article(self, path: Path, card: dict[str, Any]) -> str:
        def image(ending: str, what: str, more: str = "") -> str:
            address = quote(os.fsencode(f"{self.folder.name}/{path.stem}.{ending}"))
            return f'<img src="{address}" alt="{what}" loading="lazy"{more}>'

        def slider(ending: str, caption: str, size: list[int]) -> str:
            width, height = map(int, size)
            sides = f' width="{width}" height="{height}"'
            pair = "".join(
                image(name + ending, name.title(), sides) for name in ("after", "before")
            )
            return (
                f'<figure><div class="pair" style="--shape: {width / height:.4f}">{pair}'
                '<input type="range" min="0" max="100" value="50" aria-label="Before and after">'
                f"</div><figcaption>{caption}</figcaption></figure>"
            )

        sure = "" if card.get("confidence") is None else f", confidence {card['confidence']:.2f}"
        parts = [
            f"<h2><bdi>{escape(card['input'])}</bdi></h2>",
            f'<p class="verdict">{escape(card["verdict"] + sure)}</p>',
            f"<p>{escape(card.get('remark') or '')}</p>",
        ]
        if "size" in card:
            parts.append(slider(".jpg", "Before on the left, after on the right", card["size"]))
            parts.append("<aside>" + slider("-detail.png", "A detail", card["detail"]))
            if "kernel" in card:
                caption = f"<figcaption>{escape(card['kernel'])}</figcaption>"
                parts.append(
                    f'<figure class="kernel">{image("kernel.png", "Kernel")}{caption}</figure>'
                )
            parts.append("</aside>")
        kind = "doubtful" if _certainty(card) < 0.5 else "sure"
        return f'<article class="{kind}">{"".join(parts)}</article>'

    def _save(self, job: Job, ending: str, image: Image.Image) -> None:
        kind = "PNG" if ending.endswith("png") else "JPEG"
        image.save(buffer := io.BytesIO(), kind, quality=90)
        self._write(self._file(job, ending), buffer.getvalue())

    def _write(self, path: Path, content: bytes) -> None:
        with created(path, overwrite=True) as file:
            file.write(content)


def _card(path: Path) -> dict[str, Any]:
    try:
        card = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return card if isinstance(card, dict) and {"input", "output", "verdict"} <= set(card) else {}


def _certainty(card: dict[str, Any]) -> float:
    if card["verdict"] == "failed":
        return -1.0
    return 1.0 if card.get("confidence") is None else card["confidence"]
