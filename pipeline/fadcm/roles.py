"""Column roles (user, item, click, ...), declared once for all code that reads, checks or merges columns.

A new optional per-impression role needs only an entry in `_DECLARED` to be matched, validated, stored and
deduplicated. It is then available as `Impressions.column(name)` and `Visits.column(name)`. If it is an id, it
is a label (a low-cardinality id), and `StoredLog.names_of(name)` gives the text of its values.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

Purpose = Literal["estimate", "shuffled", "weighted", "experiment"]
"""What a log is read for: `run` or `estimate`; or `evaluate`, with a ranking, propensities or arms alone."""

Kind = Literal[
    "id", "time", "click", "category", "number", "amount", "flag", "probability", "positive probability"
]
"""How values are parsed.

An id is any text, and becomes a 64-bit key. A bad probability or amount is fatal, and a bad number is missing.
"""

MOST_LABELS = 1_000
"""The maximum number of distinct values of a label in one log."""

UNKNOWN_POSITION = math.inf
"""Of an impression whose position is empty or unreadable. It loses to any duplicate's."""

CATEGORY = "category"
"""The name of the log's own grouping, beside those that --grouping names."""

_EVERY_PURPOSE: tuple[Purpose, ...] = ("estimate", "shuffled", "weighted", "experiment")
_WITH_PAGES: tuple[Purpose, ...] = ("estimate", "shuffled", "experiment")


@dataclass(frozen=True)
class Role:
    name: str
    kind: Kind
    usual_names: tuple[str, ...] = ()
    """Normalized column names that are matched automatically, in order of preference."""
    likely_names: tuple[str, ...] = ()
    """Regexes on normalized names, in order of preference, to suggest a column.

    Defaults to the role's name.
    """
    read_for: tuple[Purpose, ...] = _EVERY_PURPOSE
    needed_for: tuple[Purpose, ...] = ()
    needed_in: tuple[Literal["clicks", "items"], ...] = ()
    """The side tables that must have this column."""
    is_optional: bool = False
    """An optional per-impression id, number, amount or flag. Click events do not need it."""
    shapes_pages: bool = False
    """For an optional role: it is used only to group and order impressions, and is not kept with them."""
    reject_reason: str = ""
    """Why a row with an unreadable value is rejected.

    For an optional role it must contain the role's name.
    """
    files_must_agree: bool = False
    """Whether the column must be in all of a log's files or in none."""
    absent: bool | float | None = None
    """The default value when the log has no such column."""
    absent_name: str = ""
    """For a label: a row without a value is kept, with the `absent` key and this name."""
    may_be_empty: bool = False
    """For an optional flag: a row without a value is kept, with the `absent` value."""
    merge: Literal["min", "max", "bool_or", "farthest"] | None = None
    """How values of duplicate rows are merged: a SQL aggregate, or the value farthest from 0."""
    is_public: bool = True
    """Whether --column accepts the role and the summary lists it."""

    def __post_init__(self) -> None:
        handles_missing = (
            self.absent_name or self.name in self.reject_reason or self.kind in ("number", "amount")
        )
        if self.is_optional and (self.absent is None or not self.merge or not handles_missing):
            raise ValueError(
                f"the optional role {self.name} needs absent, merge, "
                "and an absent_name or a reject_reason that names it"
            )

    @property
    def is_label(self) -> bool:
        """Whether this is a low-cardinality id that is kept with each impression."""
        return self.kind == "id" and self.is_optional and not self.shapes_pages

    @property
    def dtype(self) -> str:
        """NumPy's name for the type of an optional role's values."""
        return {"id": "int64", "number": "float64", "amount": "float64", "flag": "bool"}[self.kind]


# Columns are matched to roles in this order, and messages list them in it.
_DECLARED = (
    Role(
        "user",
        "id",
        usual_names=("user", "userid"),
        likely_names=(
            "user",
            "^uu?id$",
            "visitor|customer|member|anonymous|distinct|client|device|cookie",
            "session",
        ),
        needed_for=_WITH_PAGES,
        needed_in=("clicks",),
        files_must_agree=True,
    ),
    Role(
        "time",
        "time",
        usual_names=("time", "timestamp"),
        likely_names=("time", "^ts|ts$|(ed|wn)at$", "date|^hour$"),
        needed_for=("estimate", "experiment"),
        needed_in=("clicks",),
        reject_reason="an unreadable time",
        files_must_agree=True,
        absent=0,
    ),
    Role(
        "item",
        "id",
        usual_names=("item", "adgroupid", "itemid"),
        likely_names=("item", "product|^ad(id)?$|video|article|sku|content|creative|news|movie|doc"),
        needed_for=_WITH_PAGES,
        needed_in=("clicks", "items"),
        files_must_agree=True,
        absent=0,
    ),
    Role(
        "click",
        "click",
        usual_names=("click", "clk"),
        likely_names=("^(is|was|has)click|clicked$", "click|clk", "^(label|y|reward)$"),
        needed_for=_EVERY_PURPOSE,
        reject_reason="a click that is neither 0 nor 1",
        merge="bool_or",
    ),
    Role(
        "category",
        "category",
        usual_names=("category", "cateid", "categoryid"),
        read_for=_WITH_PAGES,
        needed_in=("items",),
    ),
    Role(
        "position",
        "number",
        usual_names=("position",),
        needed_for=("shuffled",),
        is_optional=True,
        shapes_pages=True,
        files_must_agree=True,
        absent=0,
        merge="min",
    ),
    Role(
        "session",
        "id",
        usual_names=("session",),
        read_for=_WITH_PAGES,
        is_optional=True,
        shapes_pages=True,
        reject_reason="a missing session",
        files_must_agree=True,
        absent=0,
        merge="min",
    ),
    Role(
        "randomized",  # it has no usual name: a column called so may mean anything
        "flag",
        read_for=_WITH_PAGES,
        is_optional=True,
        reject_reason="a randomized flag that is neither true nor false",
        absent=False,
        merge="bool_or",
    ),
    Role(
        "surface",  # it has no usual name, but Taobao's pid is one: see `columns.match`
        "id",
        likely_names=(
            "^(surface|placement|tab|widget|scene)(id|name|type)?$",
            "^(pagetype|slotname)$",
            "^(device(type|category|class)?|platform)$",
            "^(channel|pid)$",
        ),
        read_for=_WITH_PAGES,
        is_optional=True,
        absent=-(2**63),  # not 0, which is a valid key. As the minimum, it loses to any duplicate's value
        absent_name="(none)",
        merge="max",
    ),
    Role(
        "score",
        "number",
        likely_names=("^(rank(er|ing)?|model|pred(icted)?|relevance|final)?score$", "^(p|pred(icted)?)ctr$"),
        read_for=_WITH_PAGES,
        is_optional=True,
        absent=-math.inf,  # as the minimum, it loses to any duplicate's value
        merge="max",
    ),
    Role(
        "value",
        "number",
        likely_names=("^(ad|max|click)?bid(price|amount|value)?$", "^(e?cpc|payout|clickvalue|value|price)$"),
        read_for=_WITH_PAGES,
        is_optional=True,
        absent=-math.inf,
        merge="max",
    ),
    Role(
        "pinned",
        "flag",
        likely_names=("^(is)?(pinned|pin|promoted|promo|promotion|sponsored)$", "^isad$"),
        read_for=("estimate",),
        is_optional=True,
        reject_reason="a pinned flag that is neither true nor false",
        absent=False,
        may_be_empty=True,
        merge="bool_or",
    ),
    Role(
        "arm",
        "id",
        likely_names=(
            "^(ab|abtest|test|exp|experiment)?(arm|variant|variation)(id|name)?$",
            "^(ab|abtest|test|exp|experiment)(group|bucket)$",
        ),
        read_for=_WITH_PAGES,
        is_optional=True,
        absent=-(2**63),
        absent_name="(none)",
        merge="max",
    ),
    Role(
        "request",
        "id",
        likely_names=(
            "(request|^req|query|search|slate|pageview|^pv|recommendation|^reco?|ranking|serve|response)"
            "(id|uuid|key|token)$|^(request|qid|attributiontoken)$",
            "(impression|^imp|decision|exposure|auction|page|list|trace|tracking)(id|uuid|key|token)$",
        ),
        is_optional=True,
        shapes_pages=True,
        reject_reason="a missing request",
        files_must_agree=True,
        absent=-(2**63),  # 0 is the key of a request called 0
        merge="min",
    ),
    Role(
        "propensity",
        "positive probability",
        # In the Open Bandit Pipeline's slate data, pscore is the probability of the whole slate.
        usual_names=("propensity", "propensityscore", "pscoreitemposition", "pscore"),
        read_for=("weighted",),
        needed_for=("weighted",),
        merge="max",
    ),
    Role(
        "target",
        "probability",
        usual_names=("target",),
        read_for=("weighted",),
        needed_for=("weighted",),
        merge="max",
    ),
    Role(
        "reward",  # it has no usual name: a column called so often holds the click
        "amount",
        read_for=("shuffled", "weighted"),
        is_optional=True,
        absent=0.0,
        merge="farthest",  # as with clicks, a duplicate's nonzero value wins, whether positive or negative
    ),
    # Taobao's complement of clk, used as a consistency check.
    Role(
        "skip",
        "flag",
        usual_names=("nonclk", "noclk"),
        reject_reason="clk contradicts nonclk",
        is_public=False,
    ),
    # The column in which `fadcm synth` marks its rows as synthetic.
    Role("placement", "id", usual_names=("pid",), is_public=False),
)

ROLES = {role.name: role for role in _DECLARED}
PUBLIC_ROLES = tuple(role.name for role in _DECLARED if role.is_public)
OPTIONAL_ROLES = tuple(role.name for role in _DECLARED if role.is_optional)
CARRIED_ROLES = tuple(role.name for role in _DECLARED if role.is_optional and not role.shapes_pages)
"""The optional roles whose values are kept with each impression."""
CLICK_ROLES = tuple(role.name for role in _DECLARED if "clicks" in role.needed_in)
JOINING_ROLES = ("request", "position")
"""Extra join keys for click events, used when both the event and the log have them."""
CANDIDATE_ROLES = ("user", "time", "request", "item", "score", "value", "category")
ITEM_ROLES = tuple(role.name for role in _DECLARED if "items" in role.needed_in)


def roles_read_for(purpose: Purpose) -> tuple[str, ...]:
    return tuple(role.name for role in _DECLARED if purpose in role.read_for)


def roles_needed_for(purpose: Purpose) -> tuple[str, ...]:
    return tuple(role.name for role in _DECLARED if purpose in role.needed_for)


def label_roles() -> tuple[str, ...]:
    return tuple(role.name for role in _DECLARED if role.is_label)


def suggested_roles() -> tuple[str, ...]:
    """Return the optional roles that are not matched by name alone, but for which a column is suggested."""
    return tuple(role.name for role in _DECLARED if role.is_optional and role.likely_names)


def roles_of_kind(*kinds: Kind) -> tuple[str, ...]:
    return tuple(role.name for role in _DECLARED if role.kind in kinds)


LOG_ROLES = roles_needed_for("estimate")
