"""Serve a fatigue-aware re-ranker that fadcm has learned. `Reranker` is the same code as `fadcm.Reranker`."""

from ._version import __version__
from .errors import InputError
from .serving.reranker import Reranker

__all__ = ["InputError", "Reranker", "__version__"]
