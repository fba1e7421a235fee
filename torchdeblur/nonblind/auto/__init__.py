"""The default restoration. It chooses a prior for each image, and spares what is sharp."""

from .method import Auto

__all__ = ["Auto"]
