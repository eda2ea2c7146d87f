"""Estimate fatigue-aware click models from impression logs, and replay bandit policies on them.

Start with `estimate` or `run`, which read a log and return a `Result`. `World` is the simulator, `compare`
measures the regret of policies in it, and `Reranker` orders candidates in production.

The names in `__all__` are the public interface. The modules behind them are private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fadcm._version import __version__

if TYPE_CHECKING:
    from fadcm.errors import InputError
    from fadcm.model.world import Item, World
    from fadcm.policies.interface import Policy, Problem
    from fadcm.policies.spec import make_policy
    from fadcm.replay.comparison import Comparison, compare
    from fadcm.serving.reranker import Reranker
    from fadcm.synthetic.files import synthesize
    from fadcm.workflow.api import estimate, evaluate, reproduce, run
    from fadcm.workflow.result import Result

__all__ = [
    "Comparison",
    "InputError",
    "Item",
    "Policy",
    "Problem",
    "Reranker",
    "Result",
    "World",
    "__version__",
    "compare",
    "estimate",
    "evaluate",
    "make_policy",
    "reproduce",
    "run",
    "synthesize",
]

_NAMES_BY_MODULE = {
    "errors": ["InputError"],
    "serving.reranker": ["Reranker"],
    "synthetic.files": ["synthesize"],
    "model.world": ["Item", "World"],
    "policies.interface": ["Policy", "Problem"],
    "policies.spec": ["make_policy"],
    "replay.comparison": ["Comparison", "compare"],
    "workflow.api": ["estimate", "evaluate", "reproduce", "run"],
    "workflow.result": ["Result"],
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a command loads only the libraries that it needs."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"fadcm.{module}"), name)
    raise AttributeError(f"module 'fadcm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
