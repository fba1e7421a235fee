"""A hook for MkDocs: the site's first page is the README, and its reference the docstrings."""

from pathlib import Path

from mkdocs.structure.files import File, Files

import torchdeblur as td

ROOT = Path(__file__).parent.parent
TYPES = """An `Array` or `ArrayT` is a tensor or a NumPy array. A `Setting` is a number, a tensor
with a value for each image, a parameter or a `Learnable`.
"""


def reference(title: str, owner: object, prefix: str, names: list[str]) -> str:
    entries = (
        f"::: {getattr(owner, name).__module__}.{name}\n"
        f"    options:\n      heading: {prefix}{name}\n      toc_label: {name}\n"
        for name in names
    )
    return "\n".join([f"# {title}\n", TYPES, *entries])


def top_level() -> dict[str, list[str]]:
    def derived(base: type) -> list[str]:
        members = ((name, getattr(td, name)) for name in sorted(td.__all__, key=str.lower))
        return [n for n, member in members if isinstance(member, type) and issubclass(member, base)]

    groups = {
        "Functions": [
            "deblur",
            "deconvolve",
            "estimate_kernel",
            "Deblurred",
            "Camera",
            "qr_pattern",
        ],
        "Methods": derived(td.Deconvolution),
        "Estimators": derived(td.KernelEstimator),
    }
    listed = {name for names in groups.values() for name in names}
    return groups | {"Parts": [name for name in td.__all__ if name not in listed]}


def on_files(files: Files, config) -> Files:
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    for title, names in top_level().items():
        pages[f"reference/{title.lower()}.md"] = reference(f"td: {title.lower()}", td, "td.", names)
    for name in td._SUBMODULES:
        module = getattr(td, name)
        pages[f"reference/{name}.md"] = reference(
            f"td.{name}", module, f"td.{name}.", module.__all__
        )
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files
