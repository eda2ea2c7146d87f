"""A run's policy comparisons, each taken from the cache if nothing that goes into it has changed."""

from __future__ import annotations

import hashlib
import io
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from fadcm.estimation.worlds import Calibration
from fadcm.model.world import World
from fadcm.policies.spec import Spec
from fadcm.replay.comparison import Comparison, run_comparison, win_shares
from fadcm.replay.engine import ExperienceFactory
from fadcm.replay.lineup import line_up
from fadcm.replay.on_log.comparison import LogComparison
from fadcm.replay.warm_start import LogEstimates
from fadcm.store.cache import Cache
from fadcm.store.checksums import drop_if_damaged
from fadcm.workflow.blas import one_blas_thread
from fadcm.workflow.driver import Driver
from fadcm.workflow.run_builder import RunBuilder

_SETTINGS = {"policies", "tune", "horizon", "runs", "seed"}  # those that a comparison reads
_Fields = dict[str, Any]  # tables and JSON values


def _digest(inputs: Any) -> str:
    pickler = pickle.Pickler(written := io.BytesIO(), protocol=4)
    pickler.fast = True  # so equal values are written alike, whether or not they are one object
    pickler.dump(inputs)
    return hashlib.sha256(written.getbuffer()).hexdigest()


@dataclass(frozen=True)
class Comparisons:
    cache: Cache
    builder: RunBuilder
    driver: Driver

    def _specs(self, with_log: bool = False) -> list[Spec]:
        return line_up(self.builder.settings.policies, self.builder.settings.tune, with_log)[0]

    def _outcome(self, stage: str, inputs: Any, work: Callable[[], _Fields]) -> _Fields:
        if not all(spec.built_in for spec in self._specs()):  # a user's policy may import anything
            return self.driver.stage(stage, work)
        folder = self.cache.folder(
            [_digest(inputs), self.builder.settings.model_dump(mode="json", include=_SETTINGS)]
        )
        drop_if_damaged(folder)
        if entry := self.cache.find(folder):
            self.driver.say(f"Nothing has changed for the stage {stage!r}, so its last result stands.")
            return entry.facts | {
                path.stem: pl.read_parquet(path.read_bytes()) for path in folder.glob("*.parquet")
            }
        fields = self.driver.stage(stage, work)
        tables = {name: value for name, value in fields.items() if isinstance(value, pl.DataFrame)}
        self.cache.begin(folder)
        for name, table in tables.items():
            with (folder / f"{name}.parquet").open("wb") as file:
                table.write_parquet(file)
        self.cache.seal(folder, {name: value for name, value in fields.items() if name not in tables})
        return fields

    def on_world(
        self, name: str, world: World, make_experience: ExperienceFactory | None = None
    ) -> Comparison:
        settings = self.builder.settings
        runner = self.driver.runner.about(f"{name} world")
        specs = self._specs(with_log := make_experience is not None and name == "fitted")
        make_experience = make_experience if any(spec.warm_start for spec in specs) else None

        def work() -> _Fields:
            comparison = run_comparison(world, settings.policies, settings, runner, make_experience, with_log)
            return vars(comparison) | {"_specs": [spec.parameters for spec in comparison._specs]}

        fields = self._outcome(f"replay {name}", (world.model_dump_json(), make_experience, with_log), work)
        fields["_specs"] = [*map(Spec.with_parameters, specs, fields["_specs"])]
        self.builder.add_comparison(name, world, comparison := Comparison(**fields))
        return comparison

    def on_log(
        self, worlds: Mapping[str, World], calibration: Calibration, replayed: LogComparison | None
    ) -> None:
        """Compare the policies in both simulators, and in draws from the fitted one's posterior."""
        settings = self.builder.settings
        paper = worlds["paper"]._arrays()
        fitted = worlds["fitted"]._arrays()
        factor = calibration.users.tables.factor
        of_paper = LogEstimates.of(calibration.paper_catalogue, factor, paper)
        estimates = LogEstimates.of(calibration.catalogue, factor, fitted)
        with one_blas_thread():
            drawn = list(calibration.drawn_worlds(fitted, settings.draws, settings.seed))
        self.on_world("paper", worlds["paper"], partial(of_paper.relearned, paper, [paper]))
        comparison = self.on_world(
            "fitted", worlds["fitted"], partial(estimates.relearned, fitted, drawn or [fitted])
        )
        shares = None
        if drawn and len(comparison.regret) > 1:

            def work() -> _Fields:
                return {
                    "shares": win_shares(
                        comparison, drawn, estimates.as_they_are, settings, self.driver.runner
                    )
                }

            inputs = drawn, estimates, comparison._specs
            shares = self._outcome("uncertainty", inputs, work)["shares"]
        self.builder.add_winner(comparison, shares, replayed)
