"""A finished run, read from its folder."""

from __future__ import annotations

import copy
import html
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from fadcm.errors import InputError
from fadcm.summary import FORMAT, Summary

if TYPE_CHECKING:
    from fadcm.model.world import World


class Result:
    """A finished run, read from its folder. `estimate`, `run`, `evaluate` and `reproduce` return one.

    In a notebook, it displays the run's findings and warnings.

    Args:
        folder: A run's folder, such as `fadcm-out/latest`. Its absolute path is kept as `folder`.

    Raises:
        InputError: The folder does not hold a run that this version can read.

    Example:
        >>> import fadcm
        >>> result = fadcm.Result("fadcm-out/latest")
        >>> g = result.summary["estimates"]["g"]["value"]
        >>> world = result.worlds["fitted"]
        >>> result.report.name
        'report.html'
    """

    def __init__(self, folder: Path | str) -> None:
        self.folder = Path(folder).resolve()
        try:
            self._stored: dict[str, Any] = json.loads((self.folder / "summary.json").read_bytes())
        except (OSError, ValueError):
            raise InputError(
                f"{folder} is not the folder of a run: it has no readable summary.json"
            ) from None
        if self._stored.get("format") != FORMAT:
            raise InputError(f"{folder} holds a run of format {self._stored.get('format')!r}. Upgrade fadcm")

    def __repr__(self) -> str:
        return f"Result({str(self.folder)!r})"

    def _repr_html_(self) -> str:
        """The findings and warnings as HTML, for notebooks."""
        lists = {"Findings": self._stored["findings"], "Warnings": self.warnings}
        parts = (
            f"<h4>{title}</h4><ul>{''.join(f'<li>{html.escape(line)}</li>' for line in lines)}</ul>"
            for title, lines in lists.items()
            if lines
        )
        return f"{''.join(parts)}<p>Report: <code>{html.escape(str(self.report))}</code></p>"

    @property
    def report(self) -> Path:
        """The path of the HTML report."""
        return self.folder / "report.html"

    @property
    def summary(self) -> dict[str, Any]:
        """The run's results, as `--json` prints them. docs/reference.md lists the keys.

        Its paths are absolute. They are stored relative to the folder, so a workspace can be moved.
        """
        summary = copy.deepcopy(self._stored)
        summary["report"] = str(self.report)
        for world in summary["worlds"].values():
            world["file"] = str(self.folder / world["file"])
        if summary.get("reranker"):
            summary["reranker"]["file"] = str(self.folder / summary["reranker"]["file"])
        return summary

    @property
    def _summary(self) -> Summary:
        return Summary.model_validate(self.summary)

    @property
    def warnings(self) -> list[str]:
        """The run's warnings about the data and the estimates."""
        return list(self._stored["warnings"])

    @property
    def worlds(self) -> dict[str, World]:
        """The run's simulators by name, such as "fitted"."""
        from fadcm.model.world import World  # noqa: PLC0415 (Numba)

        return {name: World.load(world.file) for name, world in self._summary.worlds.items()}

    @property
    def tables(self) -> list[str]:
        """The names of the run's tables, which `table` takes."""
        return sorted(path.stem for path in (self.folder / "tables").glob("*.parquet"))

    def table(self, name: str) -> pl.DataFrame:
        """Read one of the run's tables.

        Args:
            name: One of `tables`. docs/reference.md says what each holds.

        Returns:
            The table, as a Polars data frame.

        Raises:
            InputError: The run has no such table.

        Example:
            >>> import fadcm
            >>> catalogue = fadcm.Result("fadcm-out/latest").table("catalogue")
        """
        if name not in self.tables:
            raise InputError(f"this run has no table {name!r}; it has {', '.join(self.tables)}")
        return pl.read_parquet((self.folder / "tables" / f"{name}.parquet").read_bytes())
