"""The logged requests on which the re-ranker is replayed, each with the items that it may choose from."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from fadcm.decision import thresholds
from fadcm.decision.evidence import RecentWindow
from fadcm.estimation.inputs import Inputs
from fadcm.proposals import candidate_checks
from fadcm.reranking.candidates import Chosen, choose_sessions, shown_of, with_candidates
from fadcm.reranking.eligibility import Eligible, eligible
from fadcm.sessions.candidates import CandidateTables
from fadcm.sessions.sample import HELD_OUT_FOLDS
from fadcm.sessions.visits import bounds, spread, totals

_MIN_PAGES = 300  # with fewer of held-out users, or within the budget, the others' are replayed too
_MAX_PAGES = 4_000
_MAX_SHUFFLED_PAGES = 20_000
_MAX_CANDIDATES = 500  # of a page, by the ranker's priority
_MAX_COMPARISONS = 2_000_000  # slots times candidates, over all pages


class LoggedRequests(NamedTuple):
    chosen: Chosen
    candidates: pl.DataFrame
    among: Literal["candidates", "pages"] = "pages"
    filters_seen: bool = False  # whether the ranker leaves out items that the session has shown
    passed_over: float = 0.0  # see `Eligible`
    is_capped: bool = False
    is_held_out: bool = True  # whether all their users are
    warnings: tuple[str, ...] = ()


class RequestChooser:
    def __init__(self, inputs: Inputs, recent: RecentWindow, by_request: bool) -> None:
        sample = inputs.sample
        self._inputs = inputs
        self._sample = sample
        self._item_keys = inputs.sampled.item_keys
        self._by_request = by_request
        self._pages = bounds(sample.begins_page)
        self._is_held_out = sample.fold < HELD_OUT_FOLDS
        is_complete = np.isfinite(sample.score) | (not inputs.traits.has_scores)
        is_complete &= np.isfinite(sample.value) | (not inputs.traits.has_values)
        self._is_complete = is_complete | sample.is_pinned
        # Today's ranker is measured on its own pages.
        is_own = ~(sample.is_randomized & recent.baseline.is_unshuffled) & ~sample.is_treated
        self._is_recent = self._is_complete & is_own & (sample.day < recent.days)
        self._is_earlier = self._is_complete & is_own & (sample.day > recent.days)

    def _within_budget(self, is_wanted: np.ndarray, candidates: float) -> Chosen:
        comparisons = np.diff(self._pages).mean() * min(candidates, _MAX_CANDIDATES)
        return choose_sessions(
            self._sample, is_wanted, np.clip(_MAX_COMPARISONS / comparisons, _MIN_PAGES, _MAX_PAGES)
        )

    def _within_pages(self, chosen: Chosen) -> LoggedRequests:
        return LoggedRequests(chosen, shown_of(self._sample, chosen, self._item_keys))

    def _usable(self, candidates: pl.DataFrame) -> pl.DataFrame:
        """The best candidates of each page that have a score and a value, where the log has those."""
        order = self._inputs.scoring.order
        if self._inputs.traits.has_values:
            candidates = candidates.filter(pl.col("value").is_finite())
        if order is None:
            return candidates.with_columns(score=pl.lit(-np.inf, pl.Float32))
        candidates = candidates.filter(pl.col("score").is_finite())
        priority = order.priority.of(candidates["score"].to_numpy(), candidates["value"].to_numpy())
        ranked = candidates.with_columns(priority=priority)
        return ranked.filter(
            pl.col("priority").rank("ordinal", descending=True).over("page") <= _MAX_CANDIDATES
        ).drop("priority")

    def _among_candidates(
        self, tables: CandidateTables, is_usable: np.ndarray
    ) -> LoggedRequests | str | None:
        """Or else what is wrong with them. None if there is no page to replay."""
        scoring = self._inputs.scoring
        is_whole = totals(is_usable, self._pages) == np.diff(self._pages)
        is_covered = is_whole & (tables.counts > 0)
        matched, pages = int(is_covered.sum()), int(is_whole.sum())
        if problem := candidate_checks.too_few(matched, pages, self._by_request):
            return problem
        of_held_out = is_covered & self._is_held_out[self._pages[:-1]]
        is_held_out = bool(of_held_out.sum() >= _MIN_PAGES)
        is_wanted = spread(of_held_out if is_held_out else is_covered, self._pages)
        chosen = self._within_budget(is_wanted, tables.counts[is_covered].sum() / max(matched, 1) or 1)
        if not chosen.is_free.any():
            return None
        logged = scoring.of_candidates(self._sample, tables.of_pages(chosen.pages[chosen.is_free]))
        logged = logged.with_columns(page=np.searchsorted(chosen.pages, logged["page"].to_numpy()))
        shown = shown_of(self._sample, chosen, self._item_keys)
        if problem := candidate_checks.mismatch(shown, logged, self._item_keys):
            return problem
        found = Eligible(self._usable(logged), 0.0)
        if scoring.order:
            found = eligible(shown, found.candidates, scoring.order, self._item_keys)
        table, filters_seen = with_candidates(shown, found.candidates)
        warnings = (
            candidate_checks.about_coverage(matched / pages),
            candidate_checks.about_filters(found.passed_over),
        )
        return LoggedRequests(
            chosen=chosen,
            candidates=table,
            among="candidates",
            filters_seen=filters_seen,
            passed_over=found.passed_over,
            is_capped=found.is_capped,
            is_held_out=is_held_out,
            warnings=tuple(filter(None, warnings)),
        )

    def _without_bad_days(self, tables: CandidateTables, recent: LoggedRequests) -> LoggedRequests:
        """Lost impressions look like candidates that were passed over, so earlier days may be the better evidence."""
        if recent.passed_over < thresholds.NOTABLE_PASSED_OVER:
            return recent
        earlier = self._among_candidates(tables, self._is_earlier)
        if (
            not isinstance(earlier, LoggedRequests)
            or earlier.chosen.is_free.sum() < thresholds.MIN_REPLAY_PAGES
        ):
            return recent
        if earlier.passed_over * thresholds.BAD_DAY_RATIO > recent.passed_over:
            return recent
        return earlier._replace(
            warnings=(candidate_checks.about_bad_days(recent.passed_over), *earlier.warnings)
        )

    def recent(self) -> LoggedRequests:
        """With their logged candidates if those are usable, and otherwise with the items that they showed."""
        tables = self._inputs.candidates
        found = self._among_candidates(tables, self._is_recent) if tables else None
        if isinstance(found, LoggedRequests):
            assert tables
            return self._without_bad_days(tables, found)
        chosen = self._within_budget(self._is_recent & self._is_held_out, np.diff(self._pages).mean())
        return self._within_pages(chosen)._replace(warnings=(found,) if found else ())

    def shuffled(self) -> LoggedRequests | None:
        """Held-out users' shuffled pages, if there are enough. A pin breaks the shuffle, so such pages are left out."""
        sample = self._sample
        if not sample.is_ordered:
            return None
        is_wanted = self._is_complete & sample.is_randomized & (sample.size == 1) & ~sample.is_pinned
        chosen = choose_sessions(sample, is_wanted & self._is_held_out, _MAX_SHUFFLED_PAGES)
        return self._within_pages(chosen) if chosen.is_free.sum() >= thresholds.MIN_REPLAY_PAGES else None
