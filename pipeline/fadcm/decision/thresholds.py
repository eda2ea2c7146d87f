"""Every cut-off behind a claim, a warning or the choice of a model, each with its reason.

docs/thresholds.md is generated from this file: run `python -m tests.decision.test_thresholds` after a change.
"""

from fadcm.stats.significance import Level

# Significance levels

NOMINAL = Level(0.05)
"""The level of every 95% CI. It is used where one test, fixed in advance, answers the question: a lift above zero,
its confirmation on shuffled pages, the winner among policies and the size of an A/B test. It also keeps a model
term that was already selected (one-sided), and adds one with three or more parameters."""
STRICT = Level(0.005)
"""For findings, since a report makes about ten and runs every night: fatigue, continuation, exit fatigue,
frequency, a failed backtest, a model that shuffled pages contradict, and two fits that disagree (Hausman's test).
It also adds a model term (one-sided), a half-life or a popularity trend."""
VERY_STRICT = Level(0.0005)
"""For alarms that withhold a result, and for tests whose statistic is skewed: a personal ranker, a ranker that
reacts to clicks or times its items, unseen pages, a biased simulator, item effects in the re-ranker, position bias
that rises down a page, wrong propensities, a sample ratio mismatch, and an estimate that has changed since
the last run."""
POWER = 0.8
"""The power for which an A/B test is sized, by convention."""
SIMULATOR_TESTS = 50
"""The simulator check makes about this many tests. Together they have the level `STRICT` (Bonferroni)."""
HISTORY_RUNS = 60
"""A slow drift is tested against up to this many earlier runs. Together they have the level `VERY_STRICT`."""

# Lift and action

MIN_LIFT = 0.01
"""A smaller lift is not worth a change of ranking, however precise."""
PROMISING_LIFT = 0.05
"""If the CI includes no lift but also reaches this one, the action is `unknown` rather than `keep`."""
MIN_CATALOGUE_CLICKS = 200
"""With fewer clicks, or fewer skips, on the catalogue's items, their ranking is mostly noise and no list is
recommended."""
MAX_CATALOGUE_NOISE = 0.5
"""If sampling noise is a larger share of the variance between the items' estimates, no policy is named the
winner."""
MIN_REPLAY_PAGES = 100
"""Held-out pages needed to measure the re-ranker's lift, or to check it on shuffled pages."""
DIVERSIFIED_MARGIN = 0.004
"""On diversified pages, this margin is added in quadrature to the lift's CI. An earlier re-ranker's order holds what
it learned from other clicks, which the reward model lacks. It is fitted to the errors on eight synthetic feeds."""
MAX_UNSCORED_PAGES = 0.5
"""If a larger share of the pages lacks a score, the next step is to log those scores, and not more days."""
MIN_BASELINE_UNITS = 200
"""Sessions or pages needed to measure today's clicks, which every lift is relative to."""
MAX_SIMULATOR_BIAS = 0.05
"""A simulator whose clicks per session are further from the log's cannot measure a lift of a few percent."""
MIN_HOURLY_LIFT = 0.003
"""If items owe a larger share of their clicks to the hours at which they were shown, a fixed list would lose that
share."""
LOW_CATALOGUE_SHARE = 0.5
"""The report mentions it if the list's items make up less of the log's impressions: the list is then a large
change."""

# A/B tests and publishing

TYPICAL_LIFT = 0.03
"""The always-valid interval is narrowest for lifts near this one. It is valid for any value that is fixed in
advance."""
MAX_IN_TWO_ARMS = 0.005
"""Users in two arms are left out of an A/B test. If they are a larger share, that could bias it, and its verdict is
withheld."""
PAUSE_BETWEEN_TESTS = 3
"""Rows with an arm that are more days apart, while the log goes on, belong to different tests."""
MAX_TREATED_SHARE = 0.9
"""The re-ranker's lift is predicted over the pages outside the treatment, unless that has a larger share of the last
day's impressions."""
PUBLISHING_MARGIN = 0.005
"""A new re-ranker is held back if it earns this much less than the published one. Files from two healthy nights
mostly differ by less."""
OPTIMISM_IN_CLICKS = 70
"""A click model overrates the file from its own data by about this many of its log's clicks, beside one from other
days. Under the older file's model, the margin grows by that, times the share of the days that are new."""
MAX_OPTIMISM = 0.02
"""It grows by at most this, however small the log."""
ITEM_OPTIMISM = 0.4
"""That model also overrates its own file's item effects by about this share of their lift."""
COMPARED_DAYS = 7
"""It is also compared with the oldest file that was published within this many days, since a fault that enters the
window day by day costs little each night."""
OLD_AFTER_DAYS = 7
"""An older published re-ranker gets a warning, since a healthy schedule replaces it every night."""

# Backtest and item turnover

BACKTEST_TOLERANCE = 0.1
"""The backtest fails if the chosen items fall significantly short of their predicted clicks, and by more than
this."""
BACKTEST_DETECTABLE = 0.4
"""The backtest passes only if a shortfall of this size would have been significant."""
MIN_EXPECTED_IMPRESSIONS = 7
"""An item with no impression on the last day counts as gone if it was due this many (probability about 0.001)."""
ENDED_ITEM_PROBABILITY = 1e-5
"""An item has ended if one that is still served would be absent for so long with less probability. It is applied to
thousands of items."""
SLOW_TURNOVER = 0.005
"""From this daily turnover on, the log counts as drifting, and any backtest shortfall is deducted from the lift."""
REPORTED_TURNOVER = 0.01
"""A smaller turnover is reported only as being below this, since it rests on a few items."""
STALE_SHARE = 0.2
"""A list is stale once this share of its items has gone. If that takes under a day, its lift is withheld."""
LONG_LIFE_DAYS = 30
"""The report says when to renew a list or a re-ranker only if it goes stale sooner."""
MIN_DAILY_CHANGE = 0.01
"""The recent window ends at a day that differs significantly from the later ones, and by at least this share."""

# Fatigue, exit fatigue and frequency

MIN_FATIGUE_RATE = 0.01
"""A smaller rate λ (1% fewer clicks for each earlier item of the category) is not reported as fatigue."""
FATIGUE_MARGIN = 0.02
"""Fatigue is `absent` if the whole CI of λ lies this close to zero. Two fits that differ by less count as
agreeing."""
MIN_WEAR_RATE = 0.005
"""A smaller rate of exit fatigue or of frequency has no practical effect, and is not reported."""
MIN_RECENT_FATIGUE = 0.03
"""The last three items must lower log clicks by this much in total for the model to include them."""
MIN_CLICK_FEEDBACK = 0.02
"""A ranker reacts to clicks if a click changes its category's share of what follows by this part of that share."""
MIN_ORDER_SIMILARITY = 0.3
"""Users have their own fixed orders if an item's same-category count repeats between visits with a slope above
this."""
MIN_RETARGETING = 0.1
"""The frequency rate is cross-checked if a click changes the probability of seeing the item again by this share."""
MIN_EVENTS = 30
"""Clicks, and skips, that any fit needs for its normal approximation."""
MIN_FOLDS = 10
"""Folds of users that a cluster-robust variance needs."""

# Continuation

MIN_CONTINUATION_DIFFERENCE = 0.005
"""A click must change the continuation probability by at least this to be reported as changing it."""
CONTINUATION_MARGIN = 0.02
"""A click makes no difference if the whole CI of the difference lies this close to zero."""
NOTABLE_PAGE_SHARE = 0.1
"""The report explains how page size inflates q if that accounts for a larger share of q."""
NOTABLE_EXAMINED_CONTINUATION = 0.99
"""The report mentions leaving within a page if continuation from an examined item is lower."""

# The ranker and its scores

MIN_PERSONAL_OVERLAP = 1.03
"""A ranker is personal if one user's visits overlap this many times as much as two users' visits."""
SHARED_OVERLAP_MARGIN = 0.2
"""An overlap ratio whose whole CI lies this close to 1 is evidence of a shared ranker."""
MIN_THEME_CORRELATION = 0.05
"""Two parts of a visit share a theme if their latent factors correlate at least this much."""
NO_THEME_CORRELATION = 0.2
"""A CI that lies wholly below this correlation is evidence of a shared ranker."""
STRONG_THEME_CORRELATION = 0.5
"""A stronger theme counts as personalisation unless its effect on clicks is shown to be small."""
HARMLESS_THEME_LIFT = 0.25
"""That effect is small if its CI lies wholly below this lift."""
MIN_SCORE_PAIRS = 200
"""Pairs of items needed to test the logged order, or to look for fatigue in the scores."""
MIN_SCORED_SHARE = 0.5
"""A score column is ignored if a smaller share of the impressions has a score."""
SUSPECT_AUC = 0.9
"""Click predictions rarely reach this AUC, so the score gets a warning that it may be an outcome."""
LEAKED_AUC = 0.95
"""No click prediction reaches this AUC, so the score is ignored."""
SCALE_TOLERANCE = 0.5
"""A surface has its own score scale if its log scores differ from the main surface's by this much more, or less,
than its log click rate does."""
MAX_CALIBRATION_FALL = 0.1
"""Scores are on mixed scales if a decile's log click rate is significantly more than this below a lower
decile's."""
MIN_KNOWN_CANDIDATES = 0.02
"""If a smaller share of the best candidates appears in the log, their ids do not match the log's."""
SCORE_TOLERANCE = 0.05
"""An item's scores in the log and among the candidates are equal if they are within this many standard
deviations."""
MAX_UNEQUAL_SCORES = 0.1
"""If a larger share of those scores differs, the candidates come from another model and are not used."""
MIN_CANDIDATE_COVERAGE = 0.95
"""If a smaller share of the pages has candidates, a warning says that the lift holds for those pages only."""

# Overruling the ranker

MIN_ORDER_AGREEMENT = 0.88
"""The logged order is explained if a model of score, value, repeats and item gets this share of held-out pairs
right. Below it, what the ranker knows beyond its scores can be worth more than fatigue."""
MIN_AGREEMENT_GAIN = 0.01
"""That model gets a further term only if the term explains this share of the pairs."""
PINNED_DISORDER = 0.6
"""A slot looks pinned if, without it, the share of pairs that are out of score order falls to this part of what it
was."""
NOTABLE_PASSED_OVER = 0.02
"""A warning follows if the ranker left out this share of its top choices. Where the order within pages cannot be
tested, the lift is withheld, since the cause may be a bid."""
MIN_REPEATS_AMONG_SKIPPED = 0.9
"""If this share of the candidates that it left out would have repeated a category, the cause is a cap and not a
filter. Under a filter the share is near a half."""
BAD_DAY_RATIO = 4
"""If the recent days have this many times the earlier days' share of such candidates, rows were probably lost, and
the earlier days are replayed instead."""
MAX_PASSED_OVER = 0.6
"""If it left out this share, the candidates say too little about what it could have shown."""
MAX_PREFERENCE_COST = 0.005
"""If the ranker's preference for some items costs a larger lift, it has a reason that the re-ranker would undo."""
CORRECTION_ALLOWANCE = 0.4
"""Without values, corrections to the scores are scaled down if their lift is above this part of the lift from
fatigue. Undoing a bid costs about 1.5 times as much revenue as it gains clicks, so fatigue still pays for it."""
FREE_CORRECTION_LIFT = 0.003
"""They may add this much more. If they undid a bid, that would cost under 0.5% of revenue."""
MIN_VALUE_IN_SCORE = 0.2
"""The score seems to include the value if, at a given score, clicks fall with at least this power of the value."""

# The simulator check

CLICK_TOLERANCE = 0.1
"""Observed and predicted clicks must differ significantly, and by this share, to fail the check."""
EXIT_TOLERANCE = 0.02
"""The same for a continuation probability, as an absolute difference."""
SESSION_TOLERANCE = 0.03
"""The same for the Kolmogorov-Smirnov distance between logged and simulated sessions."""
LOSS_TOLERANCE = 0.001
"""The same for the share by which a simpler model has a lower log loss."""
DETECTABLE_CLICK_ERROR = 0.3
"""The check passes only if an error of this share in clicks would have been significant."""
DETECTABLE_EXIT_ERROR = 0.1
"""The same for a continuation probability."""
DETECTABLE_SESSION_GAP = 0.15
"""The same for the Kolmogorov-Smirnov distance."""

# Off-policy estimates

MIN_EFFECTIVE_CLICKS = 30
"""With fewer effective clicks a CI may be too narrow, so the estimate gets a warning and confirms nothing."""
MIN_COMPARABLE_CLICKS = 10
"""With fewer effective clicks, a policy is not compared with the log at all."""
MIN_EFFECTIVE_SAMPLE = 100
"""A smaller effective sample size gets a warning: a few heavily weighted rows decide the estimate."""
MIN_LOOKBACK_CLICKS = 100
"""Effective clicks that a longer lookback of the cascade estimator needs. With fewer, its error is too skewed to
test."""
MAX_MODELLED_SHARE = 0.1
"""A warning follows if the click model, and not the weights, accounts for a larger share of what the policy
shows."""
WEIGHT_TOLERANCE = 0.05
"""Importance weights should average 1. A significant difference larger than this gets a warning."""

# Replay on shuffled pages

MIN_SHUFFLED_PAGES = 300
"""Shuffled pages of several items that a replay needs. On fewer, a policy has hardly begun to learn."""
MIN_SHUFFLED_USERS = 50
"""Users that those pages must come from, since the CIs are clustered by user."""
MIN_SHUFFLED_CLICKS = 150
"""Clicks that they must have, to estimate position bias and fatigue from the shuffle."""
MAX_POSITION_BY_ITEM = 0.02
"""Pages do not count as shuffled if the item explains a larger share of the variance of position, significantly."""
MIN_USUAL_SIZES = 0.8
"""If the three most common page sizes cover a smaller share of the pages, a warning says that pages may end where
users left."""

# Data quality

MIN_EXPECTED_CASES = 20
"""Pages, sessions or users without a click count as missing only if at least this many were expected."""
MISSING_SHARE = 0.02
"""They count as missing if at most this share of the expected number is there."""
MIN_CASES = 100
"""Pages, sessions or expected clicks needed before their pattern can flag a log as cut or as having unseen
pages. An arm of an A/B test needs as many users."""
UNSEEN_CLICK_SHARE = 0.1
"""Where first pages give no comparison, last pages with at most this share of their expected clicks count as
unseen."""
UNSEEN_ODDS_RATIO = 0.7
"""Otherwise a click must be this much less likely, in odds, on a later last page than first pages suggest."""
MIN_REPEATED_CLICKS = 0.5
"""Clicks look like separate event rows if a larger share repeats an item of the session, and skips do so far
less."""
MAX_CONTINUED_PAGES = 0.2
"""If a larger share of the pages continues the positions of one at most two seconds earlier, a warning says that
items may have their own times."""
MAX_REPEATED_ROWS = 0.03
"""If a larger share of the impressions repeats one at most ten seconds earlier, a warning says that they may be
logged twice."""
MAX_FIRST_PARTS = 0.5
"""Categories look like lists of tags or like paths if their first parts are at most this share as many."""
MIN_DISTINCT_SCORES = 0.8
"""Scores are kept to seven digits. They are ignored if a smaller share of the distinct ones stays distinct."""
ROUNDED_SHARE = 0.99
"""Times count as rounded if this share of the pages falls exactly on the minute."""
UNIFORM_SIZE_SHARE = 0.95
"""Rounded times do no harm if this share of the pages has one size, since those are real pages."""
MAX_SINGLE_SESSIONS = 0.75
"""A log looks like a row sample if a larger share of its sessions has one impression."""
MAX_SMALL_TAOBAO_PAGES = 0.25
"""A Taobao log looks cut if a larger share of its pages has one or two ads. In the whole log, 85% have 3 or 10."""
MAX_ITEMS_BEYOND = 0.2
"""A log looks like the head of a file sorted by item if a larger share of the item table lies beyond its last
item."""
MIN_POSITION_VARIANCE = 0.001
"""The order is fixed if a smaller share of the variance of position remains within items."""
FEW_ITEM_IMPRESSIONS = 30
"""A catalogue item with fewer impressions gets a warning that its click rate is mostly noise."""
VALLEY_DEPTH = 0.6
"""A session gap is suggested where the histogram of pauses dips below this share of the peaks on both sides."""

# The paper's experiments

REPRODUCTION_TOLERANCE = 0.12
"""A published regret counts as reproduced within this share. The paper gives no intervals, so this is a
convention."""
