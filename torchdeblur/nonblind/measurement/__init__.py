"""The default for measurements: Richardson-Lucy that takes its settings from the data."""

from .method import AdaptiveRL

__all__ = ["AdaptiveRL"]
