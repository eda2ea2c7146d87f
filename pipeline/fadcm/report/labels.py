"""Display labels for the names that summary.json and the tables store. The stored names never change."""

from __future__ import annotations

ESTIMATES = {
    "g": "g, continuation after a click",
    "q": "q, continuation after a skip",
    "g_minus_q": "g − q",
    "click_rate": "Click rate",
    "fatigue_rate": "Fatigue rate λ",
    "g_examined": "g, examined items only",
    "q_examined": "q, examined items only",
    "exit_fatigue_rate": "Exit fatigue rate μ",
    "frequency_rate": "Frequency rate ν",
}
EVALUATIONS = {
    "logged": "As logged",
    "ips": "IPS",
    "snips": "Self-normalised IPS",
    "doubly_robust": "Doubly robust",
    "shrunk": "Shrunk weights",
    "cascade": "Cascade",
    "simulator": "Simulator",
}
TERMS = {
    "going on": "Continuation",
    "going on by click": "Continuation depends on a click",
    "fatigue in clicks": "Click fatigue",
    "fatigue from the last few items": "Extra fatigue from the last few items",
    "a fatigue rate for each category": "A fatigue rate per category",
    "fatigue that makes people leave": "Exit fatigue",
    "kinds of user": "Latent user classes",
    "pages": "Items are served in pages",
    "leaving within a page": "Leaving partway through a page",
    "attention by slot on the page": "Position bias within the page",
    "attention by place in the session": "Position bias within the session",
    "clicks by surface": "Click rate by surface",
    "turning by page number": "Next-page probability by page number",
    "turning by page size": "Next-page probability by page size",
    "turning by surface": "Next-page probability by surface",
}
MODELS = {
    "the paper's model": "The paper's model",
    "position-based": "Position-based model",
    "cascade": "Cascade model",
    "DCM": "Dependent click model",
    "with the terms taken": "With the selected terms",
    "one global rate": "One overall click rate",
    "item rates, no fatigue": "Item click rates, no fatigue",
    "paper world": "The paper's simulator",
    "fitted world": "Fitted simulator",
}
SPLITS = {"held-out users": "Held-out users", "last day": "Held-out last day"}
_STORED = TERMS | MODELS | SPLITS


def label(stored: str) -> str:
    """The label of a term, a model or a split."""
    return _STORED.get(stored, stored)


def with_model_labels(text: str) -> str:
    """The text, with each quoted model name replaced by its label."""
    for stored, shown in MODELS.items():
        text = text.replace(f"“{stored}”", f"“{shown}”")
    return text


def baseline_setting(stored: str) -> str:
    """The `setting` of a row of the table `reranker_rivals`."""
    return (
        stored.replace("log chance × value", "log (probability × value)")
        .replace("log chance", "log probability")
        .replace(", less ", ", minus ")
    )


def simulator(name: str) -> str:
    """A key of `Summary.worlds` as a noun phrase. In a replay, the key comes from a file's name."""
    return {"paper": "the paper's simulator", "fitted": "the fitted simulator"}.get(
        name, f"the simulator “{name}”"
    )
