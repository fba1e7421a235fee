"""One static page for a run: a slider, the kernel and the verdict for each picture.

Each file leaves a card and its pictures in a folder beside the page, which is built from the cards.
So a run that resumes, or that several ranks share, gives the same page.
"""

import json
import os
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image

from ..files import FileError, Picture
from ..files.atomic import created
from ..sheet import MAP_TITLE, drawn, mapped, telling_square
from .outcomes import most_doubtful, remark_on
from .plan import PAGE_FILES, Job
from .report import shown
from .restorer import Restored

_MARK = b'<meta name="generator" content="torchdeblur">'
_WHOLE, _DETAIL = 1400, 320
_TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)


class Page:
    def __init__(self, path: Path, jobs: list[Job]) -> None:
        self.path, self.jobs, self.folder = path, jobs, path.with_name(path.name + PAGE_FILES)

    def check(self, may_replace: bool) -> None:
        if self.path.exists() and not may_replace and _MARK not in self.path.read_bytes():
            raise FileError(f"{self.path} exists: move it, or outside an input pass --overwrite")

    def _file(self, job: Job, ending: str) -> Path:
        """Named by a hash, so that no file's name becomes part of an address."""
        return self.folder / f"{sha256(os.fsencode(self._place(job))).hexdigest()[:16]}.{ending}"

    def _place(self, job: Job) -> str:
        """The page can be moved with its results, and tells nothing of the folders above it."""
        return os.path.relpath(job.output, self.path.parent)

    def has(self, job: Job) -> bool:
        return self._file(job, "json").exists() and self._file(job, "after.jpg").exists()

    def add(self, job: Job, before: Picture, after: Picture, found: list[Restored]) -> None:
        """`found` is empty for a result that an earlier run left."""
        wholes, pictures = shown(before, after), dict[str, Image.Image]()
        box = telling_square(*wholes, _DETAIL)
        for name, whole in zip(("before", "after"), wholes, strict=True):
            pictures |= {f"{name}-detail.png": whole.crop(box), f"{name}.jpg": whole}
            whole.thumbnail((_WHOLE, _WHOLE), Image.Resampling.LANCZOS)
        card: dict[str, Any] = {"size": wholes[0].size, "verdict": "kept from an earlier run"}
        if found:
            pictures["kernel.png"], card["kernel"] = drawn(found[0], after.ndim)
            worst = most_doubtful(found)
            card |= {"confidence": worst.confidence, "remark": remark_on(found)}
            card["verdict"] = worst.verdict or "restored with the given blur"
            if worst.text is not None:
                card |= {"verdict": "read", "remark": worst.text}
            if found[0].regions is not None:
                pictures["map.jpg"], card["map"] = mapped(wholes[0], found[0].regions), MAP_TITLE
        for ending, picture in pictures.items():
            with created(self._file(job, ending), overwrite=True) as file:
                picture.save(file, "PNG" if ending.endswith("png") else "JPEG", quality=90)
        self.note(job, **card)

    def note(self, job: Job, **card: Any) -> None:
        name = job.source.name if job.source.is_absolute() else str(job.source)
        for private, public in (job.source, name), (job.output, job.output.name):
            card["remark"] = (card.get("remark") or "").replace(str(private), public)
        with created(self._file(job, "json"), overwrite=True) as file:
            file.write(json.dumps(card | {"input": name, "output": self._place(job)}).encode())

    def write(self) -> None:
        """Again for as long as other ranks add cards, so that the last page has them all."""
        template, written = _TEMPLATES.get_template("page.html"), None
        while (text := template.render(cards=self._cards())) != written:
            with created(self.path, overwrite=True) as file:
                file.write((written := text).encode(errors="backslashreplace"))

    def _cards(self) -> list[dict[str, Any]]:
        """The least sure first. Those of other runs stay for as long as their results do."""
        own, cards = {self._file(job, "json") for job in self.jobs}, []
        for path in self.folder.glob("*.json"):
            with suppress(OSError, ValueError, KeyError, TypeError):
                card = json.loads(path.read_bytes())
                if path not in own and not (self.path.parent / card["output"]).exists():
                    for picture in self.folder.glob(f"{path.stem}.*"):
                        picture.unlink()
                    continue
                sure = 1 if card.get("confidence") is None else card["confidence"]
                sure = -1 if card["verdict"] == "failed" else sure
                cards.append(card | {"sure": sure, "stem": f"{self.folder.name}/{path.stem}"})
        return sorted(cards, key=lambda card: (card["sure"], card["input"]))
