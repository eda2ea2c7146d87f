"""The figures of estimates and diagnostics, each drawn from one table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fadcm import published
from fadcm.model.world import World
from fadcm.report.canvas import COLOURS, GREY, Chart, line_with_band, style
from fadcm.report.experiment import METRICS
from fadcm.report.labels import EVALUATIONS, MODELS
from fadcm.summary import Evaluation, ExperimentResult

_CHARTED_ITEMS = 30  # of a backtest
_CHARTED_SESSIONS = 0.995  # the share; the longest would stretch the axis
_DURATIONS = {1: "1 s", 10: "10 s", 60: "1 min", 600: "10 min", 3600: "1 h", 86_400: "1 day"}


def evaluation(found: Evaluation, axes: Axes) -> None:
    shown = {
        name: getattr(found, key)
        for key, name in EVALUATIONS.items()
        if getattr(found, key).value is not None
    }
    for index, (name, (value, low, high)) in enumerate(shown.items()):
        colour = {EVALUATIONS["logged"]: GREY, EVALUATIONS["simulator"]: COLOURS[1]}.get(name, COLOURS[0])
        ends = [value, value] if low is None else [low, high]
        axes.plot([index, index], ends, color=colour, linewidth=2)
        axes.plot(index, value, "o", color=colour)
    axes.set_xticks(
        range(len(shown)),
        [name.replace(" ", "\n").replace("Self-normalised", "Self-norm.") for name in shown],
    )
    axes.set(ylabel=f"{found.outcome.capitalize()} per {found.unit}", xlim=(-0.5, len(shown) - 0.5))
    axes.tick_params("x", labelsize="small")
    axes.set_ylim(0 if axes.dataLim.ymin >= 0 else None, None)


def lift_by_day(test: ExperimentResult, by_day: pl.DataFrame, axes: Axes) -> None:
    """Each day's point uses all days up to it."""
    number = (pl.col("day") - pl.col("day").min()).dt.total_days() + 1
    rows = by_day.filter(metric=test.objective).with_columns(
        number=number, low="sequential_low", high="sequential_high"
    )
    for index, (name, of_arm) in enumerate(rows.group_by("arm", maintain_order=True)):
        line_with_band(
            axes, of_arm["number"], of_arm, "value", name[0], marker="o", markersize=4, **style(index)
        )
    axes.axhline(0, color=GREY, linewidth=1)
    if test.predicted and test.predicted.value is not None:
        axes.axhline(test.predicted.value, color=GREY, linestyle=":", label="Predicted")
    latest = rows.filter(pl.col("number") == pl.col("number").max()).select("low", "high").to_numpy()
    if np.isfinite(latest).any():  # the first days' intervals would flatten the rest
        reach = 3 * float(np.nanmax(np.abs(latest)))
        axes.set_ylim(max(axes.dataLim.ymin, -reach) - reach / 30, min(axes.dataLim.ymax, reach) + reach / 30)
    axes.set(xlabel="Day of the test", ylabel=f"Lift in {METRICS[test.objective]}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(lambda lift, _: f"{round(100 * lift, 6):zg}%")


def _time_axis(axes: Axes, label: str, gap: float) -> None:
    axes.axvline(gap, color=GREY, linestyle=":", label="Session gap in use")
    axes.set(xscale="log", xlabel=label)
    axes.set_xticks(list(_DURATIONS), list(_DURATIONS.values()))
    axes.set_xticks([], minor=True)


def _pauses(pauses: pl.DataFrame, gap: float, axes: Axes) -> None:
    bins = pauses.drop_nulls("density")
    axes.stairs(bins["density"], [bins["above"][0], *bins["up_to"]], fill=True, color=COLOURS[0])
    axes.set_ylabel("Density (per factor of 10)")
    _time_axis(axes, "Pause before the user's next page", gap)


def _by_gap(gaps: pl.DataFrame, gap: float, axes: Axes) -> None:
    for index, name in enumerate("gq"):
        axes.plot(
            gaps["seconds"],
            gaps[name].to_numpy(),
            label=f"{name}, after a {('click', 'skip')[index]}",
            **style(index),
        )
    axes.set_ylabel("Continuation probability")
    _time_axis(axes, "Session gap", gap)


def _fatigue(curve: pl.DataFrame, axes: Axes) -> None:
    category_count = curve["depth"].to_numpy()
    line_with_band(
        axes, category_count, curve, "discount", "Estimate, 95% CI", marker="o", markersize=4, **style(0)
    )
    axes.plot(category_count, curve["exponential"], label="Fitted exp(−λh)", **style(1))
    axes.plot(
        category_count,
        np.exp(-published.FATIGUE_RATE * category_count),
        label="Paper's assumption",
        **style(2),
    )
    axes.set(
        xlabel="Same-category count h (earlier items)",
        ylabel="Relative click probability f(h)",
        ylim=(0, 1.08 * max(1.0, *curve["exponential"])),
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _reliability(bins: pl.DataFrame, axes: Axes) -> None:
    for index, (model, rows) in enumerate(bins.group_by("model", maintain_order=True)):
        axes.plot(
            rows["predicted"],
            rows["observed"],
            marker="so"[index],
            markersize=5,
            label=MODELS[model[0]],
            **style(1 - index),
        )
    axes.axline((bins["predicted"][0],) * 2, slope=1, color=GREY, linewidth=1, label="Perfect calibration")
    axes.set(xlabel="Predicted click probability", ylabel="Observed click rate")


def _frequency(curve: pl.DataFrame, axes: Axes) -> None:
    line_with_band(
        axes, curve["showings"], curve, "discount", "Estimate, 95% CI", marker="o", markersize=4, **style(0)
    )
    axes.plot(curve["showings"], curve["exponential"], label="Fitted exp(−νn)", **style(1))
    axes.set(
        xlabel="Prior exposures n of the user to the item",
        ylabel="Relative click probability",
        ylim=(0, None),
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _sessions(shares: pl.DataFrame, label: str, axes: Axes) -> None:
    """The cumulative distributions of logged and simulated sessions."""
    shares = shares.with_columns(pl.col("observed", "simulated").cum_sum())
    shares = shares.head(
        max(
            3,
            1
            + int(
                (
                    shares.select(pl.min_horizontal("observed", "simulated")).to_series() < _CHARTED_SESSIONS
                ).sum()
            ),
        )
    )
    for index, (name, column) in enumerate({"Logged": "observed", "Simulated": "simulated"}.items()):
        axes.step(shares["value"], shares[column], where="post", label=name, **style(index))
    axes.set(xlabel=label, ylabel="Cumulative share of sessions", ylim=(0, 1.02))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1, 0))


def _series(series: Mapping[str, Sequence[float]], x: str, y: str, axes: Axes) -> None:
    for index, (name, values) in enumerate(series.items()):
        axes.plot(np.arange(len(values)) + 1, values, label=name if len(series) > 1 else None, **style(index))
    axes.set(xlabel=x, ylabel=y, ylim=(0, 1.08 * max(map(max, series.values()))))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def world_charts(world: World | None) -> Iterator[Chart]:
    """The simulator's position bias and next-page probability, where they vary."""
    pages = world and world.pages
    position_bias = {
        "Within the page": pages.attention if pages else (),
        "Within the session": world.attention if world else (),
    }
    if varying := {name: values for name, values in position_bias.items() if len(values) > 1}:
        title = f"Position bias {next(iter(varying)).lower()}" if len(varying) == 1 else "Position bias"
        yield Chart(
            "attention", title, partial(_series, varying, "Position", "Clicks relative to position 1")
        )
    if pages and len(pages.turn_after_none) > 1:
        loading = {"After a click": pages.turn_after_click, "Without a click": pages.turn_after_none}
        yield Chart(
            "turning",
            "Loading the next page",
            partial(_series, loading, "Page number", "Next-page probability"),
        )


def _catalogue(catalogue: pl.DataFrame, axes: Axes) -> None:
    rows = catalogue.sort("click_rate", descending=True, maintain_order=True)
    rank = np.arange(len(rows)) + 1
    line_with_band(axes, rank, rows, "click_rate", "Raw click rate", **style(0))
    axes.plot(rank, rows["fitted_relevance"], "o", markersize=3, color=COLOURS[1], label="Fitted relevance")
    axes.set(xlabel="Catalogue items, by click rate", ylabel="Click probability", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _backtest(items: pl.DataFrame, axes: Axes) -> None:
    """The area of a dot grows with the item's impressions."""
    area = 10 + 70 * items["impressions"] / items["impressions"].max()
    axes.scatter(
        items["predicted_rate"],
        items["click_rate"],
        area,
        COLOURS[0],
        alpha=0.6,
        linewidths=0,
        label=f"The top {len(items)} items that were shown",
    )
    axes.axline((0, 0), slope=1, color=GREY, linewidth=1, label="As predicted")
    axes.set(
        xlabel="Click rate predicted from the earlier days",
        ylabel="Observed click rate",
        xlim=(0, None),
        ylim=(0, None),
    )


def _points(rows: pl.DataFrame, y: str, axes: Axes) -> None:
    """Estimates with their CIs, side by side."""
    columns = np.arange(len(rows))
    axes.vlines(columns, rows["low"], rows["high"], color=COLOURS[0], linewidth=2)
    axes.plot(columns, rows[y], "o", color=COLOURS[0])
    axes.set(xlim=(-0.5, len(rows) - 0.5), ylim=(0, None))


def _recent(recent: pl.DataFrame, axes: Axes) -> None:
    _points(recent, "discount", axes)
    axes.axhline(1, color=GREY, linewidth=1, label="No fatigue")
    axes.set_xticks(range(len(recent)), recent["places_back"].to_list())
    axes.set(
        xlabel="Positions since an item of the same category",
        ylabel="Relative click probability",
        ylim=(0, 1.08),
    )


def _category_rates(rates: pl.DataFrame, axes: Axes) -> None:
    _points(rates, "rate", axes)
    are_named = len(rates) <= 6
    labels = [name[:9] if are_named else str(row) for row, name in enumerate(rates["category"], 1)]
    axes.set_xticks(range(len(rates)), labels, fontsize=9 if len(rates) <= 16 else 7)
    axes.set(xlabel="Category" if are_named else "Category, by its row in the table", ylabel="Fatigue rate λ")


def _calibration(knots: pl.DataFrame, axes: Axes) -> None:
    axes.plot(knots["score"], knots["chance"], marker="o", markersize=3, **style(0))
    axes.set(xlabel="Your ranker's score", ylabel="Click probability", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(5))


def estimate_charts(tables: Mapping[str, pl.DataFrame], gap: float) -> Iterator[Chart]:
    """Those that the log has data for."""
    if tables["pauses"]["density"].sum():
        yield Chart("pauses", "Pauses between pages", partial(_pauses, tables["pauses"], gap))
    gaps = tables["gaps"].filter(pl.col("seconds") > 0)
    if gaps["q"].count() + gaps["g"].count() > 2:
        yield Chart("gaps", "g and q by session gap", partial(_by_gap, gaps, gap))
    if "backtest" in tables and len(
        shown := tables["backtest"].filter(pl.col("impressions") > 0).head(_CHARTED_ITEMS)
    ):
        yield Chart("backtest", "Backtest on the last day", partial(_backtest, shown))
    if len(tables["fatigue"]):
        yield Chart("fatigue", "Fatigue curve", partial(_fatigue, tables["fatigue"]))
    for name, title, draw in (
        ("fatigue_recent", "Fatigue from recent items, 95% CI", _recent),
        ("fatigue_categories", "Fatigue by category, 95% CI", _category_rates),
        ("calibration", "Score calibration in position 1", _calibration),
    ):
        if len(tables.get(name, ())):
            yield Chart(name, title, partial(draw, tables[name]))
    if len(tables["frequency"]):
        yield Chart("frequency", "Clicks by prior exposures", partial(_frequency, tables["frequency"]))
    if len(bins := tables["check_reliability"]):
        split = bins["split"][0]
        yield Chart("reliability", f"Calibration: {split}", partial(_reliability, bins.filter(split=split)))
    for measure, title, label in (
        ("length", "Session lengths", "Impressions"),
        ("clicks", "Clicks per session", "Clicks"),
    ):
        if len(shares := tables["check_sessions"].filter(measure=measure)):
            yield Chart(f"session_{measure}", title, partial(_sessions, shares, label))
    if len(tables["catalogue"]):
        yield Chart("catalogue", "Item click rates, 95% CI", partial(_catalogue, tables["catalogue"]))


def over_runs(series: pl.DataFrame, label: str, axes: Axes) -> None:
    """`series` has the columns name, run, value, low and high."""
    for index, (name, rows) in enumerate(series.group_by("name", maintain_order=True)):
        line_with_band(
            axes, rows["run"], rows, "value", name[0] or None, marker="o", markersize=4, **style(index)
        )
    axes.set(xlabel="Run", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
