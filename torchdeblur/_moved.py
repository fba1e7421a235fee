"""Old module paths that stay importable, because pickles name the module of each class."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "torchdeblur.arguments": "torchdeblur.core",
    "torchdeblur.arguments.pattern": "torchdeblur.core.pattern",
    "torchdeblur.arguments.settings": "torchdeblur.core.settings",
}


class _Forwarder(MetaPathFinder, Loader):
    """Answers the import of an old path with a module that holds the new one's names."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(MOVED[module.__name__]))
        vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Forwarder())
