"""The two estimation stages: cut a stored log into sessions, then calibrate and check the worlds."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
from threadpoolctl import threadpool_limits

from fadcm.errors import InputError
from fadcm.estimation import cautions, gaps
from fadcm.estimation.check import Check, check_simulator
from fadcm.estimation.continuation import estimate_continuation
from fadcm.estimation.depths import DepthJob, add_catalogue_sums, load_sample, measure_bucket
from fadcm.estimation.fatigue import estimate_fatigue
from fadcm.estimation.holdout import SPLITS, hold_out
from fadcm.estimation.items import FITTED_IMPRESSIONS, Items, estimate_items
from fadcm.estimation.relevance import fit_prior, totals
from fadcm.estimation.sessions import BucketJob, Sums, add_up, cut_bucket
from fadcm.estimation.worlds import Calibration
from fadcm.logs.ingest import StoredLog
from fadcm.logs.parts import Bucket
from fadcm.logs.times import iso
from fadcm.runner import Runner, in_threads
from fadcm.settings import Settings

_BYTES_PER_ROW = 400  # at the peak of a bucket's first pass, with room for uneven buckets
_CACHE_FRIENDLY_ROWS = 1_000_000


@dataclass(frozen=True)
class Sessions:
    sums: Sums
    buckets: list[int]  # those that have rows
    items: Items


@dataclass(frozen=True)
class Estimates:
    counts: dict[str, Any]
    calibration: Calibration
    check: Check
    suggested_gap: str | None
    tables: dict[str, pl.DataFrame]
    warnings: list[str]
    obstacles: list[str]  # why there is no world


def _bucket_bits(log: StoredLog, settings: Settings, at_once: int) -> int:
    """Buckets as small as the store's row groups allow without reading any twice, and smaller if memory says so."""
    rows = sum(count for _, count in log.parts)
    stored_bits = max(log.parts, key=lambda part: part[1])[0].bits

    def bits_for(bucket_rows: float) -> int:
        return max(0, math.ceil(math.log2(rows / bucket_rows)))

    affordable = bits_for(settings.working_bytes / at_once / _BYTES_PER_ROW)
    return max(affordable, min(stored_bits, bits_for(_CACHE_FRIENDLY_ROWS)))


def cut_sessions(log: StoredLog, settings: Settings, runner: Runner, scratch: Path, tables: Path) -> Sessions:
    """The first pass. Leaves what the second needs in `scratch`, and every item's click rate in `tables`."""
    at_once = runner.affordable(settings.memory_bytes)
    parts = [part for part, _ in log.parts]
    bits = _bucket_bits(log, settings, at_once) if parts else 0
    jobs = [
        BucketJob(parts, Bucket(bits, number), scratch, settings.gap_us, log.end, log.start)
        for number in range(2**bits if parts else 0)
    ]
    results = enumerate(runner.map("Cutting sessions", cut_bucket, jobs, at_once))
    buckets = {number: sums for number, sums in results if sums is not None}
    if not buckets:
        raise InputError(f"--window: no impression lies in the {settings.window} before {iso(log.end)}")
    items = estimate_items(log, scratch, tables / "item_rates.parquet", settings, at_once)
    return Sessions(add_up(buckets.values()), list(buckets), items)


def _counts(log: StoredLog, sessions: Sessions, settings: Settings) -> dict[str, Any]:
    outcomes, rows = sessions.sums.outcomes, sessions.sums.counts["rows"]

    def total(per_page: str | int) -> int:
        return int(
            outcomes.select(
                (pl.col("pages") * (pl.col(per_page) if isinstance(per_page, str) else per_page)).sum()
            ).item()
        )

    return {
        "rows_read": rows + log.count("rejected"),
        "rows_rejected": log.count("rejected"),
        "duplicates_dropped": rows - total("size"),
        "impressions": total("size"),
        "clicks": total("clicks"),
        "users": sessions.sums.counts["users"],
        "pages": total(1),
        "sessions": total("is_exit"),
        "pages_censored": total("is_censored"),
        "items": sessions.items.summary.items,
        "categories": sessions.items.summary.categories,
        "rows_outside_window": log.count("kept") - rows,
        "lines_without_a_row": log.count("skipped")
        + sum(file.table.lines_above for file in log.of_kind("log")),
        "start": iso(max(log.span.first, log.start or log.span.first), settings.timezone),
        "end": iso(log.end, settings.timezone),
        "newest": iso(log.span.last),
        "own_sessions": log.has("session"),
    }


def calibrate(
    log: StoredLog, sessions: Sessions, settings: Settings, runner: Runner, scratch: Path
) -> Estimates:
    """The second pass, and the fits. BLAS keeps to one thread, since its sums depend on how many it has."""
    sums, items = sessions.sums, sessions.items
    share = min(1.0, 1.25 * FITTED_IMPRESSIONS / max(1, int(items.modelled["impressions"].sum())))
    jobs = [DepthJob(scratch, bucket, len(items.catalogue), share) for bucket in sessions.buckets]
    at_once = runner.affordable(settings.memory_bytes)
    catalogue_sums = add_catalogue_sums(list(runner.map("Counting depths", measure_bucket, jobs, at_once)))
    runner.progress("Fitting fatigue and checking the simulator", 0, 0)
    with threadpool_limits(1):
        sample = load_sample(scratch)
        fits: list[Callable[[], Any]] = [partial(estimate_fatigue, sample)]
        fits += [partial(hold_out, name, sample, items.modelled, sums.outcomes, settings) for name in SPLITS]
        fatigue, *holdouts = in_threads(operator.call, fits, at_once)
        continuation = estimate_continuation(sums.outcomes, sums.counts)
        counts = _counts(log, sessions, settings)
        paged = counts["impressions"] > 1.5 * counts["pages"]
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
    return Estimates(counts, calibration, check, gaps.suggest(tables["pauses"]), tables, warnings, obstacles)
