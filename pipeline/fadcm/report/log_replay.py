"""Sentences on the replay of policies on the log's shuffled pages."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from fadcm.replay.on_log.comparison import leads_over
from fadcm.report.numbers import interval, number, significant
from fadcm.report.off_policy import with_interval
from fadcm.stats.estimate import Z_95, Estimate
from fadcm.summary import Evaluation, Summary

Tables = Mapping[str, pl.DataFrame]


def _lead(tables: Tables, policy: str, against: str) -> Estimate:
    return leads_over(tables["replay_differences"], against)[policy]


def _difference(lead: Estimate, unit: str = "") -> str:
    """With the same decimals throughout: two significant digits of its margin of error."""
    digits = int(np.clip(1 - np.floor(np.log10(max(Z_95 * lead.standard_error, 1e-9))), 0, 6))
    return f"{number(lead.value, digits)} {unit}".strip() + f" (95% CI {interval(lead, digits)})"


def _unit(found: Evaluation) -> str:
    assert found.replay
    top = found.replay.top
    return f"clicks per page in the first {f'{top} positions' if top > 1 else 'position'}"


def replay_verdict(found: Evaluation, tables: Tables) -> str:
    assert found.replay
    policy, best = next(iter(found.policies.items()))
    earns = with_interval(Estimate(best.value, best.low, best.high), _unit(found))
    if not (runner_up := found.replay.runner_up):
        return f"On the log's shuffled pages, “{best.label}” earns {earns}."
    other = found.policies[runner_up].label
    lead = _difference(_lead(tables, policy, runner_up))
    if found.replay.winner:
        return (
            f"On the log's shuffled pages, “{best.label}” earns most: {earns}. It leads “{other}” by {lead}."
        )
    return (
        f"On the log's shuffled pages, there is no clear difference between “{best.label}” and “{other}”. "
        f"The first earns {earns}, and their difference is {lead}."
    )


def against_the_benchmark(found: Evaluation, tables: Tables) -> str | None:
    """Experiment IV on the log: the best setting of FA-DCM against the best setting of the benchmark."""
    ours, theirs = (
        next((policy for policy, row in found.policies.items() if row.family == family), None)
        for family in ("fa-dcm", "explore-then-exploit")
    )
    if ours is None or theirs is None:
        return None
    lead = _lead(tables, ours, theirs)
    outcome = "beats" if (lead.value or 0) > 0 else "loses to"
    if lead.holds(0):
        outcome = "does not differ significantly from"
    return (
        f"On the log's shuffled pages, FA-DCM {outcome} the benchmark: “{found.policies[ours].label}” minus "
        f"“{found.policies[theirs].label}” is {_difference(lead, 'clicks per page')}."
    )


def against_the_simulator(found: Evaluation, tables: Tables) -> str | None:
    """Whether the log bears out the policy with the least regret in the fitted simulator."""
    assert found.replay
    if not (favourite := found.replay.simulators_best):
        return None
    label = found.policies[favourite].label
    if rival := found.replay.beaten_by:
        return (
            f"The log contradicts the simulator: on its shuffled pages, “{found.policies[rival].label}” earns "
            f"{_difference(_lead(tables, rival, favourite), 'clicks per page')} more than “{label}”."
        )
    winner = found.replay.winner
    if winner and found.policies[winner].family == found.policies[favourite].family:
        return (
            f"On the log's shuffled pages, “{found.policies[winner].label}” earns most. The simulator also ranks that "
            "algorithm first among those that learn from scratch."
        )
    return f"On the log's shuffled pages, no other algorithm earns significantly more than “{label}”."


def about_the_replay(found: Evaluation, tables: Tables) -> Iterator[str]:
    assert found.replay
    yield replay_verdict(found, tables)
    if benchmark := against_the_benchmark(found, tables):
        yield benchmark.replace("On the log's shuffled pages, ", "", 1)
    yield (
        f"The best fixed ranking, learned on other users, earns {significant(found.replay.best_fixed.value)}, and the "
        f"shuffled order earned {significant(found.replay.logged.value)}."
    )


def replay_sentences(summary: Summary, tables: Tables) -> dict[str, str]:
    """Those for the report's sections, keyed by where they go."""
    found = summary.evaluation
    if not (found and found.replay):
        return {}
    sentences = {
        "log_verdict": replay_verdict(found, tables),
        "log_benchmark": against_the_benchmark(found, tables),
        "log_and_simulator": against_the_simulator(found, tables),
    }
    return {name: sentence for name, sentence in sentences.items() if sentence}
