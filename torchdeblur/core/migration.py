"""The one migration of modules that an earlier release pickled."""

from inspect import Parameter, signature
from typing import Any

_AS_THEY_WERE: dict[str, dict[str, Any]] = {
    "MAPk": {"on_image": False},
    "PlugAndPlay": {"takes_level": False},
    "Spectral": {"image_steps": 15},
}
"""What is no option, or had another value than today's default."""


def with_new_options(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """The state of such a module, with the defaults of the options that were added since."""
    if (srgb := state.pop("srgb", None)) is not None:
        state["stored_gamma"] = 2.2 if srgb else 1.0
    held = {*state, *state["_parameters"], *state["_buffers"], *state["_modules"]}
    options = signature(kind).parameters.values()
    new = (p for p in options if p.name not in held and not hasattr(kind, p.name))
    defaults = {p.name: p.default for p in new if p.default is not Parameter.empty}
    return defaults | _AS_THEY_WERE.get(kind.__name__, {}) | state
