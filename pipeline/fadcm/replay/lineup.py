"""The policies in a comparison, and their labels."""

from __future__ import annotations

from collections.abc import Sequence

from fadcm.policies.interface import Policy
from fadcm.policies.spec import TUNED, Spec, parse

# Fitted to the paper's Experiments I to III by benchmarks/fit_paper.py. The paper states none of them.
FITTED_FA_DCM_P = "fa-dcm-p:radius=0.25"
FITTED_FA_DCM = "fa-dcm:radius=0.25,alpha=0.15"
FITTED_BENCHMARK = "explore-then-exploit:beta=12"
TUNED_BENCHMARK = "explore-then-exploit:beta=tuned"
TUNED_FA_DCM = "fa-dcm:radius=tuned,alpha=tuned"

_IMITATION = "Imitation of the logged order (not your ranker)"

STANDARD = {
    "fa-dcm": "FA-DCM as printed",
    FITTED_FA_DCM: "FA-DCM, fitted to the paper",
    FITTED_BENCHMARK: "Benchmark, fitted to the paper",
    TUNED_BENCHMARK: "Benchmark, tuned",
    "dcm-kl-ucb": "DCM-KL-UCB, fatigue-blind",
    "thompson": "Thompson sampling",
    "random": "Random order",
    TUNED_FA_DCM: "FA-DCM, tuned",
    "dcm-kl-ucb:radius=tuned": "DCM-KL-UCB, tuned",
    "thompson:spread=tuned": "Thompson sampling, tuned",
}
_FROM_THE_LOG = {
    "logged": _IMITATION,
    "static": "The recommended list, fixed",
    "warm-thompson": "Thompson sampling, warm start",
}


def line_up(
    policies: Sequence[str | type[Policy]], tune: bool, with_log: bool = False
) -> tuple[list[Spec], list[str]]:
    """The specs and labels of the policies. With `tune`, every parameter without a given value is tuned.

    With no policies, this is the standard set, which already has a tuned variant of each algorithm that
    learns.
    """
    if not policies:
        labels = STANDARD | (_FROM_THE_LOG if with_log else {})
        return [parse(name) for name in labels], list(labels.values())
    specs = list({spec.typed: spec for spec in map(parse, policies)}.values())
    if tune:
        specs = [spec.with_parameters(dict.fromkeys(spec.search, TUNED) | spec.parameters) for spec in specs]
    return specs, [_label(spec) for spec in specs]


def _label(spec: Spec) -> str:
    if spec.family == "logged":
        return _IMITATION
    name = (
        spec.typed.rpartition("/")[2]
        if isinstance(spec.source, tuple) and "=" not in spec.typed
        else spec.typed
    )
    notes = {
        "tuned": spec.is_tuned and TUNED not in name,
        "fitted to the paper": name in (FITTED_FA_DCM_P, FITTED_FA_DCM, FITTED_BENCHMARK),
        "given f": spec.knows_discount,
        "warm start": spec.warm_start and not spec.built_in,
    }
    said = [note for note, holds in notes.items() if holds]
    return f"{name} ({', '.join(said)})" if said else name
