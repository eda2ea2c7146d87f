"""How a command's stages are run, and where their messages go."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from fadcm.runner import Runner
from fadcm.summary import Summary

Value = TypeVar("Value")
logger = logging.getLogger("fadcm")


@dataclass
class Driver:
    """Runs each stage by calling it. Under Prefect each is a task, so a stage must be safe to retry."""

    runner: Runner = field(default_factory=Runner)
    prepared: bool = False  # the caller has checked the inputs, and is within a `status.attempt`

    def stage(self, name: str, work: Callable[[], Value]) -> Value:
        return work()

    def note(self, message: str) -> None:
        """Log a message that the user need not see."""
        logger.info(message)

    def preview(self, summary: Summary) -> None:
        """Announce the preview report: the estimates and the decision, before the policy comparison."""
        self.note(f"The estimates and the decision can be read in {summary.report}")

    def say(self, message: str) -> None:
        """Show a message to the user."""
        logger.warning(message)
