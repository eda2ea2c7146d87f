"""Compares a run's re-ranker with the published one, and says in the summary whether it replaces that."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from fadcm.decision.publishing import FileComparison, Published, why_not_published
from fadcm.proposals.reranker import LearnedReranker
from fadcm.reranking.saved_replay import SavedReplay
from fadcm.status import Publication
from fadcm.summary import LogCounts, Publishing, Summary
from fadcm.workflow.analysis import Analysis
from fadcm.workflow.publications import REPLAY_FILE, RERANKER_FILE, Publications, days_between, read_reranker
from fadcm.workflow.workspace import number_of

Document = dict[str, Any]


def _with_items_of(new: Document, old: Document) -> Document:
    mixed = new | {"relevance": old["relevance"]}
    if new["calibration"] and old["calibration"]:
        mixed["calibration"] = new["calibration"] | {"corrections": old["calibration"]["corrections"]}
    return mixed


def _compared(
    reranker: LearnedReranker,
    publications: Publications,
    served: Document,
    entry: Publication | None,
    end: str,
) -> Iterator[FileComparison]:
    """With the `served` file, and with the oldest recent one, so that a run of small losses cannot add up."""
    new = reranker.document
    own = reranker.saved_replay
    assert own
    own_lift = own.lift(new)
    older = [("the published one", served, entry)]
    if entry and (oldest := publications.oldest_compared(end)) != entry:
        document = read_reranker(publications.copy_of(oldest, RERANKER_FILE))
        older += (
            [(f"the one that run {number_of(oldest.run)} published", document, oldest)] if document else []
        )
    for name, old, of_old in older:
        found = FileComparison(name, (1 + own_lift) / (1 + own.lift(old)) - 1)
        if of_old and (saved := SavedReplay.load(publications.copy_of(of_old, REPLAY_FILE))):
            earned = 1 + saved.lift(old)
            days = max(days_between(of_old.log_start, of_old.log_end), 1)
            new_share = min(max(days_between(of_old.log_end, end), 1) / days, 1)
            found = found._replace(
                by_old_model=(1 + saved.lift(new)) / earned - 1,
                with_old_items=(1 + saved.lift(_with_items_of(new, old))) / earned - 1,
                new_share=new_share,
                old_item_lift=of_old.from_scores or 0,
                old_clicks=of_old.clicks,
            )
        yield found


def _published(
    reranker: LearnedReranker,
    publications: Publications,
    served: Document,
    entry: Publication | None,
    log: LogCounts,
) -> Published:
    assert log.end and log.newest
    end = log.end
    new = reranker.document
    grouping = served.get("grouping")
    has_new_data = entry is None or days_between(entry.newest_impression, log.newest) > 0
    return Published(
        is_the_same=served["id"] == new["id"],
        other_grouping=grouping if grouping != new["grouping"] else None,
        is_real_beside_synthetic=new["synthetic"] and not served.get("synthetic"),
        was_chosen_on_this_data=bool(entry and entry.by_hand) and not has_new_data,
        comparisons=lambda: _compared(reranker, publications, served, entry, end),
    )


def consider_publishing(analysis: Analysis, summary: Summary, publications: Publications) -> None:
    """`Publications.catch_up` acts on this once the run has succeeded."""
    assert summary.log
    served = read_reranker(publications.file)
    if served and served.get("synthetic") and not summary.synthetic:  # as a first try with `fadcm run` leaves
        served = None
    entry = publications.current
    if not (served and entry and entry.id == served["id"]):
        entry = None
    published = None
    if served and analysis.reranker:
        published = _published(analysis.reranker, publications, served, entry, summary.log)
    reason = why_not_published(analysis.decision, published)
    summary.publishing = Publishing(
        why_not=reason, replaces=served and served["id"], of_run=entry and entry.run
    )
    if summary.reranker:
        summary.reranker.published = reason is None
    if held_back := summary.publishing.held_back:
        summary.warnings += filter(None, [held_back, publications.age_warning(summary.log.end)])
