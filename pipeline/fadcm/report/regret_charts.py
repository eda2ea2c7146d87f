"""The figures of cumulative regret, and of learning on a log."""

from __future__ import annotations

import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from fadcm import published
from fadcm.report.canvas import COLOURS, DASHES, GREY, line_with_band, style
from fadcm.summary import LogReplay

MAX_CURVES = len(COLOURS)


def _regret_axes(axes: Axes) -> None:
    axes.set(
        xlabel="Simulated users",
        ylabel="Regret (clicks lost)",
        xlim=(0, None),
        ylim=(min(0, axes.dataLim.ymin), None),
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _policy_lines(
    curves: pl.DataFrame, ranked: pl.DataFrame, x: str, y: str, axes: Axes, is_rising: bool
) -> None:
    """With many policies, only each family's best, in the same style in every chart. The highest is listed first."""
    key = "family" if len(ranked) > MAX_CURVES and "family" in ranked else "policy"
    styled = (
        curves.join(ranked, on="policy", maintain_order="left")[key].unique(maintain_order=True).to_list()
    )
    shown = ranked.unique(key, keep="first", maintain_order=True)
    for row in (shown.reverse() if is_rising else shown).to_dicts():
        rows = curves.filter(policy=row["policy"])
        line_with_band(axes, rows[x], rows, y, row["label"], **style(styled.index(row[key])))


def regret_curves(curves: pl.DataFrame, regret: pl.DataFrame, axes: Axes) -> None:
    _policy_lines(curves, regret, "users", "mean", axes, is_rising=True)
    _regret_axes(axes)


def learning_curves(curves: pl.DataFrame, values: pl.DataFrame, replay: LogReplay, axes: Axes) -> None:
    axes.axhline(replay.best_fixed.value or 0, color=GREY, linewidth=1, label="Best fixed ranking")
    _policy_lines(curves, values, "pages", "value", axes, is_rising=False)
    axes.set(xlabel="Pages replayed", ylabel="Clicks per page", xlim=(0, replay.pages))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _published_marker(axes: Axes, regret: float, colour: str) -> None:
    axes.plot(published.HORIZON, regret, "D", color=colour, markeredgecolor="white", clip_on=False, zorder=5)


def experiment_iv(curves: pl.DataFrame, regret: pl.DataFrame, is_comparable: bool, axes: Axes) -> None:
    """One colour for FA-DCM and one for the benchmark. The published regret is marked only if it is comparable."""
    for colour, (family, figure) in zip(COLOURS, published.EXPERIMENT_IV.items(), strict=False):
        for index, (policy, label) in enumerate(
            regret.filter(family=family).select("policy", "label").rows()
        ):
            rows = curves.filter(policy=policy)
            line_with_band(axes, rows["users"], rows, "mean", label, color=colour, linestyle=DASHES[index])
        if is_comparable:
            _published_marker(axes, figure, colour)
    if is_comparable:
        axes.plot([], [], "D", color=GREY, label="Published")
    _regret_axes(axes)


def case_curves(curves: pl.DataFrame, cases: pl.DataFrame, axes: Axes) -> None:
    for index, (case, figure) in enumerate(
        cases.select("case", "published").unique(maintain_order=True).rows()
    ):
        for form, dashes in (("printed", "--"), ("fitted", "-")):
            rows = curves.filter(pl.col("case") == case, pl.col("form") == form)
            if len(rows):
                line_with_band(
                    axes,
                    rows["users"],
                    rows,
                    "mean",
                    f"{case}, {form}",
                    color=COLOURS[index],
                    linestyle=dashes,
                )
        _published_marker(axes, figure, COLOURS[index])
    axes.plot([], [], "D", color=GREY, label="Published")
    _regret_axes(axes)
