"""Every setting of a run, validated once. Flags, TOML keys and keyword arguments share these names."""

from __future__ import annotations

import codecs
import difflib
import os
import re
from datetime import date
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    PositiveFloat,
    SecretStr,
    ValidationError,
    WithJsonSchema,
    field_validator,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from fadcm._docstrings import document_settings
from fadcm._locations import Address, Location, located
from fadcm._quantities import duration, size
from fadcm._settings_file import PATH_LISTS, PATHS, read_settings
from fadcm.errors import InputError
from fadcm.roles import CATEGORY, CLICK_ROLES, JOINING_ROLES, PUBLIC_ROLES

_OF_CLICKS = (*CLICK_ROLES, "click", *JOINING_ROLES)
_MAX_COUNT = 10**9
NOTIFY_VARIABLE = "FADCM_NOTIFY"
USUAL_ATTRIBUTION = "30m"  # the default if --clicks is given without --attribution


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | PurePath) else value


def _with_plural_key(given: dict[str, Any]) -> dict[str, Any]:
    """Accept a flag's spelling, such as `grouping`, as an alias of the setting's."""
    plurals = {"clicks_column": "clicks_columns", "grouping": "groupings"}
    for singular, plural in plurals.items():
        if singular in given and plural in given:
            raise InputError(f"{singular} and {plural} are one setting; give only one of them")
    return {plurals.get(name, name): value for name, value in given.items()}


def _as_location(value: Any) -> Location:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"give a path or an address, not {type(value).__name__}")
    return located(os.fspath(value))


_Input = Annotated[
    Location,
    PlainValidator(_as_location),
    PlainSerializer(str, when_used="json"),
    WithJsonSchema({"type": "string", "format": "path"}),
]


def _named_expressions(value: Any) -> Any:
    """Parse one or more NAME=SQL strings into a dict. A dict is returned unchanged."""
    value = _as_list(value)
    if not isinstance(value, list | tuple):
        return value
    named: dict[str, str] = {}
    for pair in value:
        name, equals, expression = str(pair).partition("=")
        name = name.strip()
        if not (name and equals) or name in named:
            raise InputError(
                f'write each column once, as NAME=SQL, such as "click=label > 0"; found {pair!r}'
            )
        named[name] = expression.strip()
    return named


class Settings(BaseModel):
    """The validated settings of a run: what to read, how to split it into sessions, and what to replay.

    Durations are written like "90s", "30m", "1h30m" or "7d". See also docs/reference.md.

    Attributes:
        {settings}

    Example:
        >>> from fadcm.settings import Settings
        >>> Settings(gap="15m", columns={"user": "visitor_id"}).gap
        '15m'
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        hide_input_in_errors=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
    )

    items: _Input | None = Field(None, description="Table that maps each item to its category")
    columns: dict[str, str] = Field(
        default_factory=dict,
        description=f"The log's column for each role. The roles are: {', '.join(PUBLIC_ROLES)}",
    )
    derive: dict[str, str] = Field(
        default_factory=dict, description="Add or replace a column of the log with a DuckDB SQL expression"
    )
    where: str | None = Field(
        None, description="Keep only the log's rows that meet this DuckDB SQL condition"
    )
    header: tuple[str, ...] = Field((), description="The column names of a log that has no header")
    clicks: tuple[_Input, ...] = Field(
        (), description="Table of click events, with the item and either the user and time or the request"
    )
    clicks_columns: dict[str, str] = Field(
        default_factory=dict,
        description=f"The click tables' column for each role. The roles are: {', '.join(_OF_CLICKS)}",
    )
    clicks_where: str | None = Field(
        None, description="Keep only the click tables' rows that meet this DuckDB SQL condition"
    )
    candidates: tuple[_Input, ...] = Field(
        (),
        description="Table of the candidates for each page: user and time (or request), item, score, value",
    )
    attribution: str | None = Field(
        None,
        description="Treat rows with a click as events, each attributed to an impression at most this long "
        f"before it; default: {USUAL_ATTRIBUTION} if click tables are given",
    )
    skew: str | None = Field(
        None, description="Clock skew: how long a click event may precede its impression"
    )
    timezone: str = Field("UTC", description="Time zone of times without an offset, and of the schedule")
    date_order: Literal["dmy", "mdy"] | None = Field(
        None, description="Whether a date like 01/02/2024 is day first (dmy) or month first (mdy)"
    )
    time_unit: Literal["s", "ms", "us", "ns", "excel"] | None = Field(
        None, description="Unit of numeric times (s, ms, us, ns or excel); default: inferred from their size"
    )
    encoding: str | None = Field(None, description="Encoding of text files without a byte-order mark")
    max_rejects: float = Field(0.001, ge=0, le=1, description="Share of bad rows above which the run stops")

    gap: str = Field("30m", description="Session timeout: a longer pause ends a session")
    page_gap: str | None = Field(
        None,
        description="Join a user's rows into one page if they are at most this far apart; default: equal times",
    )
    log_end: str | None = Field(None, description="When logging stopped; default: the latest time in the log")
    window: str | None = Field(None, description="Use only this much time before the log's end; default: all")
    randomized: bool = Field(False, description="Declare that every logged list was shown in random order")
    groupings: tuple[str, ...] = Field(
        (),
        description="Another column of the log or the item table that users may tire of, such as the brand",
    )
    categories: int = Field(
        5, ge=1, le=_MAX_COUNT, description="Number of categories in the simulator's catalogue"
    )
    items_per_category: int = Field(
        20, ge=1, le=_MAX_COUNT, description="Number of items per category in the simulator's catalogue"
    )
    max_length: int | None = Field(
        None, ge=1, le=_MAX_COUNT, description="Longest list that a policy may show; default: no cap"
    )

    control: str | None = Field(
        None, description="The A/B test's baseline arm; default: the one called control"
    )
    treatment: str | None = Field(
        None, description="The arm that the re-ranker served; the A/B test then decides the action"
    )
    split: dict[str, PositiveFloat] = Field(
        default_factory=dict, description="Each arm's planned share of the users; default: equal shares"
    )

    ranking: _Input | None = Field(
        None, description="The ranking to evaluate: a table of item and score or rank, or a reranker.json"
    )
    top: int | None = Field(
        None,
        ge=1,
        le=_MAX_COUNT,
        description="Count clicks in this many top positions of each shuffled page; default: all, and in run at most 5",
    )

    policies: tuple[str, ...] = Field(
        (),
        description="Policies to compare, each NAME[:key=value,...] or file.py:Class; "
        "default: the standard set, and none in evaluate",
    )
    horizon: int = Field(
        10_000, ge=1, le=_MAX_COUNT, description="Number of simulated users in each replay run"
    )
    runs: int = Field(20, ge=1, le=100_000, description="Number of replay runs of each policy")
    seed: int = Field(0, ge=0, lt=2**63, description="Random seed")
    tune: bool = Field(
        False, description="Tune the policy parameters that have no given value, on separate seeds"
    )
    draws: int = Field(
        20,
        ge=0,
        le=10_000,
        description="Number of simulators drawn from the posterior, to check the policy comparison (0 skips this)",
    )

    out: Path = Field(
        Path("fadcm-out"), description="The workspace: the folder for reports, results and cached data"
    )
    memory_limit: str = Field("2GB", description="Memory that each process aims to stay under")
    threads: int | None = Field(
        None, ge=1, le=1024, description="Number of jobs to run at a time; default: one per core"
    )
    keep: int | None = Field(
        None, ge=1, le=_MAX_COUNT, description="Number of recent runs to keep in the workspace; default: all"
    )
    stale_after: str | None = Field(None, description="Warn if the newest impression is older than this")
    settle: str | None = Field(
        None, description="How long a file in a folder must be unchanged before it is read"
    )
    timeout: str | None = Field(
        None, description="For serve: stop a run that takes longer, and count it as failed; default: 12h"
    )
    notify: SkipJsonSchema[tuple[SecretStr, ...]] = Field(
        (),
        exclude=True,
        description="Apprise URL to notify of failures, changed results, held-back re-rankers and stale data",
    )

    @field_validator("gap", "page_gap", "window", "stale_after", "settle", "timeout", "attribution")
    @classmethod
    def _is_duration(cls, text: str | None) -> str | None:
        if text is not None:
            duration(text)
        return text

    @model_validator(mode="before")
    @classmethod
    def _by_either_key(cls, given: Any) -> Any:
        return _with_plural_key(given) if isinstance(given, dict) else given

    @field_validator("skew")
    @classmethod
    def _is_duration_or_zero(cls, text: str | None) -> str | None:
        if text is None or re.fullmatch(r"0+(\.0+)? ?(ms|s|m|min|h|d)?", text):
            return None
        duration(text)
        return text

    @field_validator("clicks_columns")
    @classmethod
    def _are_roles_of_clicks(cls, columns: dict[str, str]) -> dict[str, str]:
        if unknown := sorted(set(columns) - set(_OF_CLICKS)):
            raise InputError(f"{unknown[0]!r} is no role of a click event; those are {', '.join(_OF_CLICKS)}")
        return columns

    @field_validator("log_end", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        return value.isoformat() if isinstance(value, date) else value

    @field_validator("derive", mode="before")
    @classmethod
    def _by_name(cls, value: Any) -> Any:
        return _named_expressions(value)

    @field_validator("split", mode="before")
    @classmethod
    def _by_arm(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        pairs = [pair.rpartition("=") for pair in value.split(",")]
        if not all(name.strip() for name, _, _ in pairs):
            raise InputError(f"write each arm with its share, as in control=90,treatment=10; found {value!r}")
        return {name.strip(): share for name, _, share in pairs}

    @field_validator("header", mode="before")
    @classmethod
    def _as_names(cls, value: Any) -> Any:
        return [name.strip() for name in value.split(",")] if isinstance(value, str) else value

    @field_validator(*PATH_LISTS, "notify", "groupings", mode="before")
    @classmethod
    def _accept_one_or_many(cls, value: Any) -> Any:
        return _as_list(value)

    @field_validator("out", mode="before")
    @classmethod
    def _is_local(cls, value: Any) -> Any:
        if isinstance(_as_location(value), Address):
            raise InputError(
                "the workspace must be a folder on a disk; only inputs can be in an object store"
            )
        return value

    @field_validator("memory_limit")
    @classmethod
    def _is_size(cls, text: str) -> str:
        size(text)
        return text

    @field_validator("columns")
    @classmethod
    def _are_roles(cls, columns: dict[str, str]) -> dict[str, str]:
        if unknown := sorted(set(columns) - set(PUBLIC_ROLES)):
            raise InputError(f"{unknown[0]!r} is not a role; the roles are {', '.join(PUBLIC_ROLES)}")
        return columns

    @field_validator("groupings")
    @classmethod
    def _are_other_groupings(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if CATEGORY in names:
            raise InputError(f"{CATEGORY!r} stands for the log's own category, which is always fitted")
        return names

    @field_validator("timezone")
    @classmethod
    def _is_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise InputError(f"{name!r} is not a time zone; use a name like Asia/Shanghai") from None
        return name

    @field_validator("encoding")
    @classmethod
    def _is_encoding(cls, name: str | None) -> str | None:
        try:
            "".encode(name or "utf-8")
        except LookupError:
            raise InputError(f"{name!r} is not a text encoding; use a name like gbk or cp1252") from None
        return name and codecs.lookup(name).name

    @property
    def named_groupings(self) -> tuple[str, ...]:
        """An empty name only silences the suggestion of a grouping."""
        return tuple(filter(None, dict.fromkeys(self.groupings)))

    @property
    def has_shuffled_pages(self) -> bool:
        """Whether all pages are declared to be shuffled, or a column marks those that are."""
        return self.randomized or bool(self.columns.get("randomized"))

    @property
    def replays_on_log(self) -> bool:
        """Whether `evaluate` replays policies."""
        return bool(self.policies) and self.has_shuffled_pages

    @property
    def gap_us(self) -> int:
        return duration(self.gap)

    @property
    def page_gap_us(self) -> int:
        return duration(self.page_gap) if self.page_gap else 0

    @property
    def attribution_us(self) -> int | None:
        """The attribution window in microseconds, or None unless clicks are logged as separate events."""
        return duration(self.attribution or USUAL_ATTRIBUTION) if self.attribution or self.clicks else None

    @property
    def skew_us(self) -> int:
        return duration(self.skew) if self.skew else 0

    def require_what_flags_depend_on(self) -> None:
        """Raise InputError if a setting for click events or an A/B test is given without one that it needs."""
        for name in ("control", "treatment", "split"):
            if getattr(self, name) and not self.columns.get("arm"):
                raise InputError(f"--{name} needs each row's arm in the A/B test: --column arm=NAME")
        if self.page_gap and self.columns.get("request"):
            raise InputError("--page-gap and --column request both define a page. Give only one of them")
        if self.page_gap and self.page_gap_us >= self.gap_us:
            raise InputError("--page-gap must be shorter than --gap")
        if self.control and self.control == self.treatment:
            raise InputError("--control and --treatment name the same arm")
        if not self.clicks and (self.clicks_columns or self.clicks_where):
            flag = self.flag("clicks_columns" if self.clicks_columns else "clicks_where")
            raise InputError(f"{flag} is for the tables of --clicks, and none is given")
        if self.skew and self.attribution_us is None:
            raise InputError("--skew is for click events. Give --clicks or --attribution with it")
        if self.clicks_columns.get("request") and not self.columns.get("request"):
            raise InputError("--clicks-column request needs the log's request too: --column request=NAME")

    @property
    def notify_urls(self) -> list[str]:
        """The URLs from `notify`, or else the environment. They are secret, so no dump includes them."""
        return [url.get_secret_value() for url in self.notify] or os.environ.get(NOTIFY_VARIABLE, "").split()

    @property
    def memory_bytes(self) -> int:
        return size(self.memory_limit)

    @property
    def working_bytes(self) -> int:
        """The memory left for data, after an allowance for Python and the libraries."""
        return max(self.memory_bytes - 500 * 10**6, self.memory_bytes // 4)

    def anchored(self) -> Self:
        """A copy with absolute paths, which mean the same to other processes and in later runs."""
        paths = {name: getattr(self, name) for name in PATHS}
        return self.model_copy(
            update={name: path and path.expanduser().absolute() for name, path in paths.items()}
            | {
                name: tuple(path.expanduser().absolute() for path in getattr(self, name))
                for name in PATH_LISTS
            }
        )

    @staticmethod
    def flag(name: str) -> str:
        """A setting's name on the command line."""
        singular = {
            "columns": "column",
            "clicks_columns": "clicks_column",
            "policies": "policy",
            "groupings": "grouping",
        }
        return "--" + singular.get(name, name).replace("_", "-")

    @classmethod
    def load(cls, config: Path | str | None = None, **overrides: Any) -> Self:
        """Read settings from a TOML file and from keyword arguments, which override it. Raises InputError."""
        stored = _with_plural_key(read_settings(Path(config))) if config else {}
        given = _with_plural_key({name: value for name, value in overrides.items() if value is not None})
        for name in ("columns", "clicks_columns"):
            if isinstance(stored.get(name), dict) and isinstance(given.get(name), dict):
                given[name] = stored[name] | given[name]
        if "derive" in stored and "derive" in given:
            given["derive"] = (
                cls.load(derive=stored["derive"]).derive | cls.load(derive=given["derive"]).derive
            )
        try:
            return cls(**stored | given)
        except ValidationError as error:
            problem = error.errors()[0]
            name = str(problem["loc"][0])
            cause = problem["msg"].removeprefix("Value error, ")
            if problem["type"] == "extra_forbidden":
                close = difflib.get_close_matches(name, cls.model_fields, 1)
                cause = f"no such setting; {f'did you mean {close[0]}?' if close else 'see fadcm run --help'}"
            raise InputError(f"{cls.flag(name) if name in given else f'{config}: {name}'}: {cause}") from None


document_settings(Settings, Settings.model_fields, Settings.model_fields)
