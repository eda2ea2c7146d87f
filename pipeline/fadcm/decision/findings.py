"""What a log may be said to show. A claim needs an effect that is significant, large enough and not confounded."""

from __future__ import annotations

from typing import NamedTuple

from fadcm.decision import thresholds
from fadcm.decision.continuation import ContinuationFinding, continuation_finding
from fadcm.decision.evidence import CatalogueEvidence, FitEvidence
from fadcm.decision.fatigue import (
    FatigueClaim,
    confounding,
    fatigue_claim,
    is_significant,
    is_wear,
    reacts_to_clicks,
)
from fadcm.decision.ranker import RankerFinding, ranker_finding


class Findings(NamedTuple):
    continuation: ContinuationFinding
    fatigue: FatigueClaim
    ranker: RankerFinding
    shows_exit_fatigue: bool
    shows_frequency: bool
    too_thin: str | None  # why no list can be recommended
    too_noisy: str | None  # why no policy can be named the winner
    grouping: str | None = None  # of those that were fitted together, the one with the clearest fatigue

    @property
    def shows_fatigue(self) -> bool:
        return self.fatigue in ("cause", "association")


def _too_thin(catalogue: CatalogueEvidence) -> str | None:
    least = thresholds.MIN_CATALOGUE_CLICKS
    if min(catalogue.clicks, catalogue.impressions - catalogue.clicks) >= least:
        return None
    return (
        f"the catalogue has {catalogue.clicks:,} clicks in {catalogue.impressions:,} impressions, "
        f"and at least {least} clicks and {least} skips are needed"
    )


def _too_noisy(catalogue: CatalogueEvidence) -> str | None:
    noise = catalogue.noise_share
    if noise <= thresholds.MAX_CATALOGUE_NOISE:
        return None
    return f"the differences between the catalogue's items are mostly noise ({noise:.0%} of their variance)"


def _clearest_grouping(fit: FitEvidence) -> str | None:
    """Clarity is measured in standard errors. As a re-ranker's lift does, it grows with the rate and the repeats."""
    z = {
        name: (rate.value or 0) / rate.standard_error
        for name, rate in fit.grouping_rates.items()
        if is_significant(rate)
    }
    return None if confounding(fit.fatigue).signs else max(z, key=z.__getitem__, default=None)


def findings_of(fit: FitEvidence) -> Findings:
    too_thin = _too_thin(fit.catalogue)
    return Findings(
        continuation=continuation_finding(fit.continuation, fit.quality),
        fatigue=fatigue_claim(fit.fatigue),
        ranker=ranker_finding(fit.ranker, reacts_to_clicks(fit.fatigue)),
        shows_exit_fatigue=is_wear(fit.exit_fatigue_rate),
        shows_frequency=is_wear(fit.frequency_rate),
        too_thin=too_thin,
        too_noisy=too_thin or _too_noisy(fit.catalogue),
        grouping=_clearest_grouping(fit),
    )
