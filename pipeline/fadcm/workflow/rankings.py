"""Choose the ranking that `evaluate` evaluates, from the settings."""

from __future__ import annotations

import json

from fadcm._locations import Location
from fadcm.errors import InputError
from fadcm.off_policy.ranking import ItemScores, LoggedScores, Ranking
from fadcm.reading.opening import naming
from fadcm.serving.reranker import Reranker
from fadcm.settings import Settings
from fadcm.store.filesystem import FileSystem
from fadcm.store.scores import read_scores

NEEDS_SHUFFLING = (
    "{} needs pages whose order was shuffled. Say that they were with --randomized, or mark them with "
    "--column randomized=NAME. If none were, show a small share of the pages in random order, and log them whole"
)
_HEAD = 4096  # bytes


def _reranker_in(path: Location, filesystem: FileSystem) -> Reranker | None:
    """The re-ranker in a file, or None if the file holds anything else, such as a table in JSON."""
    with filesystem.open(path) as file:
        head = file.read(_HEAD)
        if not (head.lstrip().startswith(b"{") and b'"format"' in head):
            return None
        try:
            document = json.loads(head + file.read())
        except ValueError:
            return None
    with naming(str(path)):
        return None if "item" in document else Reranker(document)


def ranking_of(settings: Settings, filesystem: FileSystem) -> Ranking | Reranker | None:
    """The ranking to evaluate, or None if the log's own propensity and target columns define the policy.

    It is also None where only policies are to be replayed, or only an A/B test is to be read.
    """
    is_shuffled = settings.has_shuffled_pages
    has_scores = settings.columns.get("score")
    if not (settings.ranking or has_scores or settings.policies) and (settings.top or settings.randomized):
        raise InputError(
            "--top and --randomized go with --ranking FILE, a table of item and score, "
            "with --column score=NAME, a score for each row, or with --policy POLICY, a bandit to replay"
        )
    if not is_shuffled and (settings.ranking or settings.top):
        flag = "--ranking" if settings.ranking else "--policy" if settings.policies else "--column score"
        raise InputError(NEEDS_SHUFFLING.format(flag))
    if settings.columns.get("arm") and (settings.columns.get("propensity") or settings.columns.get("target")):
        raise InputError(
            "evaluate reads either an A/B test (--column arm) or propensities. Run it once for each"
        )
    if settings.ranking:
        path = settings.ranking.expanduser()
        return _reranker_in(path, filesystem) or ItemScores(read_scores(path, settings, filesystem))
    return LoggedScores() if is_shuffled and has_scores else None
