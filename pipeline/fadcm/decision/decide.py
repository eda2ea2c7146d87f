"""The one decision: what the log shows, and what to do about it."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from fadcm.decision import thresholds
from fadcm.decision.blockers import (
    CANDIDATES,
    MORE_DAYS,
    NAMES,
    SHUFFLE,
    Blocker,
    first_blocker,
    is_confirmed,
    more_pages,
)
from fadcm.decision.evidence import Action, CheckEvidence, Experiment, FitEvidence, Proposal, Subject
from fadcm.decision.experiment import action_of, failed_check
from fadcm.decision.findings import Findings, findings_of
from fadcm.decision.overruling import value_flag
from fadcm.decision.simulator import SimulatorVerdict, simulator_verdict
from fadcm.roles import CATEGORY

_STRENGTH = {"serve": 2, "test": 1, "keep": 0, "unknown": 0}


class Verdict(NamedTuple):
    """The action that one proposal earns."""

    action: Action
    blocker: Blocker | None = None  # why the action is `unknown`
    is_withheld: bool = False  # whether the blocker also keeps the lift out of the report


class Decision(NamedTuple):
    findings: Findings
    simulator: SimulatorVerdict
    verdicts: Mapping[Subject, Verdict]
    about: Subject  # the proposal whose verdict is the action
    of_experiment: Verdict | None = None  # on the re-ranker, where an A/B test outranks the model

    @property
    def verdict(self) -> Verdict:
        return self.of_experiment or self.verdicts.get(self.about, Verdict("unknown"))

    @property
    def action(self) -> Action:
        return self.verdict.action

    @property
    def subject(self) -> Subject | None:
        """What to serve or to test."""
        return self.about if _STRENGTH[self.action] else None


def _untapped(fit: FitEvidence, proposal: Proposal) -> Iterator[Blocker]:
    """Reasons why a small lift is no evidence that nothing can be gained."""
    replay = proposal.replay
    if (grouping := findings_of(fit).grouping) not in (None, CATEGORY):
        reason = f"users tire of the same {grouping} more clearly than of the same category"
        step = f"Run again with --column {shlex.quote(f'category={grouping}')}."
        yield Blocker("other_grouping", reason, step)
    if replay and replay.forgone >= thresholds.MIN_LIFT and not replay.is_diversified:
        flag = value_flag(fit.traits.likely_value)
        yield Blocker(
            "large_corrections",
            f"correcting your scores would add {replay.forgone:.0%} more clicks, but would undo any bid that they hold",
            f"Give the click score and the bid apart, with {flag}. Without bids, use a value of 1.",
        )
    if replay and replay.among == "pages" and replay.changes_order:
        reason = "reordering each page gains little, and the log does not say what else it could have shown"
        yield Blocker("needs_candidates", reason, CANDIDATES)


def _verdict(fit: FitEvidence, checks: CheckEvidence, proposal: Proposal) -> Verdict:
    """A model alone can earn `test` at most."""
    if blocker := first_blocker(fit, checks, proposal):
        return Verdict("unknown", blocker, is_withheld=True)
    value, low, high = (end or 0 for end in proposal.lift)
    replay = proposal.replay
    if low > 0 and value >= thresholds.MIN_LIFT:
        return Verdict("serve" if is_confirmed(proposal, checks) else "test")
    if high >= thresholds.PROMISING_LIFT:
        reason = f"the {NAMES[proposal.subject]} may gain {thresholds.PROMISING_LIFT:.0%} or more, or nothing"
        needs_shuffle = replay and value < thresholds.PROMISING_LIFT
        step = more_pages(fit.traits) if replay else MORE_DAYS
        return Verdict("unknown", Blocker("inconclusive", reason, SHUFFLE if needs_shuffle else step))
    if blocker := next(_untapped(fit, proposal), None):
        return Verdict("unknown", blocker)
    return Verdict("keep")


def _priority(fit: FitEvidence, proposal: Proposal, verdict: Verdict) -> tuple[int, int]:
    """The stronger action wins. A tie goes to the re-ranker if it builds on the ranker's own signals.

    It also wins a tie at `serve`, since what shuffled pages confirm is a new order of each page.
    """
    if proposal.replay is None:
        return _STRENGTH[verdict.action], 0
    traits = fit.traits
    builds_on_the_ranker = (
        traits.has_scores or traits.has_values or traits.has_pins or proposal.replay.among == "candidates"
    )
    return _STRENGTH[verdict.action], 1 if builds_on_the_ranker or verdict.action == "serve" else -1


def _experiment_verdict(experiment: Experiment | None, by_model: Verdict | None) -> Verdict | None:
    """Once a test has ended, only a loss still decides, or a win that the logged pages do not have yet."""
    if experiment is None or experiment.treatment is None:
        return None
    action = action_of(experiment)
    is_shipped = by_model is not None and by_model.action == "keep"
    if experiment.has_ended and not (action == "keep" or (action == "serve" and not is_shipped)):
        return None
    return Verdict(action, failed_check(experiment))


def decide(
    fit: FitEvidence,
    checks: CheckEvidence,
    proposals: Sequence[Proposal],
    experiment: Experiment | None = None,
) -> Decision:
    verdicts = {proposal.subject: _verdict(fit, checks, proposal) for proposal in proposals}
    priorities = {each.subject: _priority(fit, each, verdicts[each.subject]) for each in proposals}
    tested = _experiment_verdict(experiment, verdicts.get("reranker"))
    about: Subject = "reranker" if tested else max(priorities, key=priorities.__getitem__, default="list")
    return Decision(findings_of(fit), simulator_verdict(checks, fit.quality), verdicts, about, tested)
