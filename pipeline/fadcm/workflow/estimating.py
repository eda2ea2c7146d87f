"""The estimation stage: from the sums and the sample to checked worlds."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
from threadpoolctl import threadpool_limits

from fadcm.estimation import gaps
from fadcm.estimation.continuation import estimate_continuation
from fadcm.estimation.fatigue import estimate_fatigue
from fadcm.estimation.relevance import fit_prior, totals
from fadcm.estimation.worlds import Calibration
from fadcm.reading.times import iso
from fadcm.runner import Runner, in_threads
from fadcm.sessions.passes import Sessions, take_sample
from fadcm.settings import Settings
from fadcm.store.ingest import StoredLog
from fadcm.summary import LogCounts
from fadcm.validation import cautions
from fadcm.validation.check import Check, check_simulator
from fadcm.validation.holdout import SPLITS, hold_out


@dataclass(frozen=True)
class Estimation:
    counts: LogCounts
    calibration: Calibration
    check: Check
    suggested_gap: str | None
    tables: dict[str, pl.DataFrame]
    warnings: list[str]
    obstacles: list[str]  # why there is no world


def _counts(log: StoredLog, sessions: Sessions, settings: Settings) -> LogCounts:
    outcomes, rows = sessions.sums.outcomes, sessions.sums.counts["rows"]

    def total(per_page: str | int) -> int:
        return int(
            outcomes.select(
                (pl.col("pages") * (pl.col(per_page) if isinstance(per_page, str) else per_page)).sum()
            ).item()
        )

    return LogCounts(
        rows_read=rows + log.count("rejected"),
        rows_rejected=log.count("rejected"),
        duplicates_dropped=rows - total("size"),
        impressions=total("size"),
        clicks=total("clicks"),
        users=sessions.sums.counts["users"],
        pages=total(1),
        sessions=total("is_exit"),
        pages_censored=total("is_censored"),
        items=sessions.items.summary.items,
        categories=sessions.items.summary.categories,
        rows_outside_window=log.count("kept") - rows,
        lines_without_a_row=log.count("skipped") + sum(file.table.lines_above for file in log.of_kind("log")),
        start=iso(max(log.span.first, log.start or log.span.first), settings.timezone),
        end=iso(log.end, settings.timezone),
        newest=iso(log.span.last),
        own_sessions=log.has("session"),
    )


def calibrate(
    log: StoredLog, sessions: Sessions, settings: Settings, runner: Runner, scratch: Path
) -> Estimation:
    """The second pass, and the fits. BLAS keeps to one thread, since its sums depend on how many it has."""
    sums, items = sessions.sums, sessions.items
    sample, catalogue_sums = take_sample(sessions, settings, runner, scratch)
    at_once = runner.affordable(settings.memory_bytes)
    runner.progress("Fitting fatigue and checking the simulator", 0, 0)
    with threadpool_limits(1):
        fits: list[Callable[[], Any]] = [partial(estimate_fatigue, sample)]
        fits += [partial(hold_out, name, sample, items.modelled, sums.outcomes, settings) for name in SPLITS]
        fatigue, *holdouts = in_threads(operator.call, fits, at_once)
        continuation = estimate_continuation(sums.outcomes, sums.counts)
        counts = _counts(log, sessions, settings)
        paged = counts.impressions > 1.5 * counts.pages
        check = check_simulator([*filter(None, holdouts)], continuation, sums.shapes, paged)
        clicks, exposure = totals(sample, fatigue.discount, len(items.modelled))
        unbiased = items.modelled["is_most_shown"].to_numpy()
        prior = fit_prior(clicks[unbiased], exposure[unbiased])
    runner.progress("Fitting fatigue and checking the simulator", 1, 1)
    calibration = Calibration(
        items.catalogue,
        catalogue_sums,
        continuation,
        fatigue,
        prior,
        settings.max_length,
        bool(log.synthetic),
    )
    tables = {
        "continuation": continuation.page_table,
        "pauses": gaps.histogram(sums.pauses, settings.gap_us),
        "gaps": gaps.sweep(sums.pauses, settings.gap_us),
        "catalogue": calibration.catalogue_table(),
        "fatigue": fatigue.curve_table(),
        "fatigue_controls": fatigue.control_table(),
        "check_scores": check.scores,
        "check_reliability": check.reliability,
        "check_sessions": check.sessions,
    }
    reasons = cautions.why_no_continuation(continuation, log, settings), cautions.why_no_catalogue(items)
    obstacles = [*filter(None, reasons)]
    warnings = [
        *obstacles,
        *cautions.about_sampling(log, sums, items),
        *cautions.about_continuation(continuation),
        *cautions.about_items(items, settings),
        *cautions.about_fatigue(fatigue),
        *(
            [f"Too little data to check the simulator on: {', '.join(check.unchecked)}."]
            if check.unchecked
            else []
        ),
    ]
    return Estimation(counts, calibration, check, gaps.suggest(tables["pauses"]), tables, warnings, obstacles)
