"""Situations, and the decision that each must get. A situation lists how it differs from `USUAL`."""

from fadcm.stats.estimate import Estimate


def about(value, margin):
    return Estimate(value, value - margin, value + margin)


USUAL = {  # a clean log behind a shared ranker, with no shuffled pages
    "lift": about(0.10, 0.04),
    "clicks_are_events": False,
    "filtered_unit": None,
    "cut": (),
    "has_unseen_pages": False,
    "has_fixed_order": False,
    "ranker": "shared",
    "hourly_lift": about(0, 0.002),
    "turnover": 0.0,
    "live_items": 100,
    "catalogue_clicks": 5000,
    "has_simulator": True,
    "baseline": about(0.8, 0.02),
    "backtest": about(1, 0.05),  # observed over predicted clicks
    "gone": 0.0,
    "simulator_excess": about(0, 0.02),
    # On shuffled pages, in clicks a page. The shuffle itself earns 1.
    "shuffled": None,  # the predicted and the off-policy estimate, in the first five positions
    "whole_pages": None,  # the same in all positions, for the re-ranker
    "effective_clicks": 500,
    "unshuffled": None,  # what the ranker's own pages earn
    # Of the re-ranker
    "has_scores": True,
    "scores_explain_order": True,
    "is_order_checked": True,
    "clicks_rise_with_scores": True,
    "has_values": False,
    "has_pins": False,
    "passed_over": 0.0,
    "preference_cost": 0.0,
    "forgone": 0.0,
    "is_diversified": False,
    "grouping_rates": {},
    "among": "candidates",
    "has_single_item_pages": False,
    "is_ordered": True,
    "pages": 4000,
    "converged": True,
}
CONFIRMED = (about(1.3, 0.05), about(1.3, 0.1))
UNCONFIRMED = (about(1.05, 0.05), about(1.05, 0.1))
NO_LIFT = about(0, 0.005)
BY_BRAND = {"category": about(0.03, 0.02), "brand": about(0.15, 0.02)}
LIST = ("list",)
RERANKER = ("reranker",)
BOTH = LIST + RERANKER

CASES = [  # subjects, situation, action, blocker
    (BOTH, {}, "test", None),
    (BOTH, {"lift": about(0.011, 0.01)}, "test", None),
    (BOTH, {"lift": about(0.009, 0.002)}, "keep", None),
    (BOTH, {"lift": about(0.02, 0.025)}, "keep", None),
    (BOTH, {"lift": about(-0.1, 0.04)}, "keep", None),
    (BOTH, {"lift": about(0.2, 0.3)}, "unknown", "inconclusive"),
    (BOTH, {"lift": about(0.03, 0.05)}, "unknown", "inconclusive"),
    # Shuffled pages
    (BOTH, {"shuffled": CONFIRMED}, "serve", None),
    (BOTH, {"shuffled": CONFIRMED, "unshuffled": about(1.1, 0.02)}, "serve", None),
    (BOTH, {"shuffled": CONFIRMED, "unshuffled": about(1.25, 0.02)}, "test", None),
    (BOTH, {"shuffled": CONFIRMED, "effective_clicks": 29}, "test", None),
    (BOTH, {"shuffled": CONFIRMED, "lift": about(0.005, 0.002)}, "keep", None),
    (BOTH, {"shuffled": UNCONFIRMED}, "test", None),
    (RERANKER, {"shuffled": UNCONFIRMED, "whole_pages": CONFIRMED}, "test", None),
    (BOTH, {"shuffled": (about(1.6, 0.05), about(1.3, 0.1))}, "unknown", "contradicted"),
    (BOTH, {"shuffled": (about(1.0, 0.05), about(1.3, 0.1))}, "unknown", "contradicted"),
    (BOTH, {"shuffled": (about(1.43, 0.05), about(1.3, 0.1))}, "serve", None),
    (
        RERANKER,
        {"shuffled": CONFIRMED, "whole_pages": (about(1.3, 0.05), about(1, 0.1))},
        "unknown",
        "contradicted",
    ),
    (BOTH, {"shuffled": CONFIRMED, "unshuffled": about(1.6, 0.02)}, "unknown", "loses_to_the_ranker"),
    # The log
    (BOTH, {"clicks_are_events": True}, "unknown", "click_events"),
    (BOTH, {"filtered_unit": "page"}, "unknown", "filtered_log"),
    (BOTH, {"cut": ("it is short",)}, "unknown", "cut_log"),
    (BOTH, {"cut": ("it is short",), "ranker": "personal", "shuffled": CONFIRMED}, "unknown", "cut_log"),
    (BOTH, {"has_unseen_pages": True}, "unknown", "unseen_pages"),
    (BOTH, {"has_fixed_order": True}, "unknown", "fixed_order"),
    # The list alone
    (LIST, {"has_simulator": False}, "unknown", "no_simulator"),
    (LIST, {"catalogue_clicks": 199}, "unknown", "thin_catalogue"),
    (LIST, {"ranker": "unknown"}, "test", None),
    (LIST, {"hourly_lift": about(0.002, 0.0005)}, "test", None),
    (LIST, {"hourly_lift": about(0.02, 0.015)}, "test", None),
    (LIST, {"turnover": 0.19}, "test", None),
    (LIST, {"backtest": about(0.92, 0.02)}, "test", None),
    (LIST, {"backtest": about(0.8, 0.2)}, "test", None),
    (LIST, {"backtest": None, "shuffled": CONFIRMED}, "serve", None),
    (LIST, {"simulator_excess": about(0.04, 0.01)}, "test", None),
    (LIST, {"simulator_excess": about(0.1, 0.08)}, "test", None),
    # The re-ranker alone
    (RERANKER, {"ranker": "personal", "scores_explain_order": False}, "unknown", "unexplained_order"),
    (RERANKER, {"ranker": "unknown", "scores_explain_order": False}, "unknown", "unexplained_order"),
    (RERANKER, {"scores_explain_order": False}, "unknown", "unexplained_order"),
    (RERANKER, {"clicks_rise_with_scores": False}, "unknown", "mixed_scores"),
    (RERANKER, {"passed_over": 0.5}, "test", None),
    (RERANKER, {"passed_over": 0.7}, "unknown", "passed_over"),
    (RERANKER, {"passed_over": 0.1, "is_order_checked": False}, "unknown", "passed_over"),
    (RERANKER, {"preference_cost": 0.004}, "test", None),
    (RERANKER, {"preference_cost": 0.02}, "unknown", "preferred_items"),
    (RERANKER, {"forgone": 0.1}, "test", None),
    (RERANKER, {"forgone": 0.1, "lift": NO_LIFT}, "unknown", "large_corrections"),
    (RERANKER, {"forgone": 0.1, "lift": NO_LIFT, "is_diversified": True}, "keep", None),
    (RERANKER, {"forgone": 0.005, "lift": NO_LIFT}, "keep", None),
    (RERANKER, {"grouping_rates": BY_BRAND}, "test", None),
    (RERANKER, {"grouping_rates": BY_BRAND, "lift": NO_LIFT}, "unknown", "other_grouping"),
    (RERANKER, {"grouping_rates": BY_BRAND | {"brand": about(0.03, 0.03)}, "lift": NO_LIFT}, "keep", None),
    (RERANKER, {"has_pins": True, "shuffled": CONFIRMED}, "serve", None),
    (RERANKER, {"has_values": True, "shuffled": CONFIRMED}, "test", None),
    (RERANKER, {"has_values": True, "shuffled": CONFIRMED, "unshuffled": about(1.6, 0.02)}, "test", None),
    (LIST, {"has_values": True}, "unknown", "values_or_pins"),
    (LIST, {"has_pins": True}, "unknown", "values_or_pins"),
    (RERANKER, {"among": "pages"}, "test", None),
    (RERANKER, {"among": "pages", "lift": about(0.002, 0.002)}, "unknown", "needs_candidates"),
    (RERANKER, {"among": "pages", "has_single_item_pages": True}, "unknown", "single_item_pages"),
    (RERANKER, {"has_single_item_pages": True, "is_ordered": False}, "test", None),
    (RERANKER, {"among": "pages", "is_ordered": False}, "unknown", "unknown_order"),
    (RERANKER, {"pages": 99}, "unknown", "few_pages"),
    (RERANKER, {"converged": False}, "unknown", "not_converged"),
    (RERANKER, {"has_scores": False}, "test", None),
    (RERANKER, {"has_scores": False, "ranker": "personal", "shuffled": CONFIRMED}, "serve", None),
]

OF_ITEM_RATES = [  # each blocks whatever ranks by the items' click rates: the list, and a re-ranker without scores
    ({"ranker": "personal"}, "personal_ranker"),
    ({"hourly_lift": about(0.02, 0.005)}, "timed_ranker"),
    ({"turnover": 0.21}, "fast_turnover"),
    ({"live_items": 0}, "no_live_items"),
    ({"gone": 0.21}, "backtest_items_gone"),
    ({"backtest": about(0.8, 0.05)}, "backtest_shortfall"),
    ({"simulator_excess": about(-0.1, 0.02)}, "simulator_bias"),
    ({"baseline": Estimate()}, "no_baseline"),
    ({"backtest": None}, "no_backtest"),
    ({"backtest": about(1, 0.4)}, "no_backtest"),
]
for situation, blocker in OF_ITEM_RATES:
    CASES.append((BOTH, situation | {"has_scores": False}, "unknown", blocker))
    CASES.append((RERANKER, situation, "test", None))

CHOICES = [  # the situation of the list, that of the re-ranker, the action and its subject
    ({}, {}, "test", "reranker"),
    ({}, {"has_scores": False}, "test", "reranker"),
    ({}, {"has_scores": False, "among": "pages"}, "test", "list"),
    (
        {"shuffled": CONFIRMED},
        {"has_scores": False, "among": "pages", "shuffled": CONFIRMED},
        "serve",
        "reranker",
    ),
    ({"shuffled": CONFIRMED}, {"shuffled": None}, "serve", "list"),
    ({}, {"lift": NO_LIFT}, "test", "list"),
    ({}, {"converged": False}, "test", "list"),
    ({"lift": NO_LIFT}, {"has_scores": False, "among": "pages"}, "test", "reranker"),
    ({"lift": NO_LIFT}, {"lift": NO_LIFT}, "keep", None),
    ({"lift": NO_LIFT}, {"converged": False}, "unknown", None),
    ({"lift": NO_LIFT}, {"converged": False, "has_scores": False, "among": "pages"}, "keep", None),
]
