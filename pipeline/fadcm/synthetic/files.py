"""Seeded synthetic logs, with the true parameters beside them."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fadcm import published
from fadcm._files import scratch_name, write_json
from fadcm.errors import InputError
from fadcm.runner import Runner
from fadcm.synthetic import feed_files, taobao_files
from fadcm.synthetic.marks import SIGNATURES, synthetic_notice
from fadcm.synthetic.traffic import Sequential, TaobaoShaped

FORMAT = 1
_MARKS = {  # text near the start of each generated text file, which makes it safe to overwrite
    "raw_sample.csv": b"synthetic_",
    "ad_feature.csv": b"true_relevance",
    "settings.toml": feed_files.MARK.encode(),
    "truth.json": b'"synthetic": true',
}


def synthesize(
    folder: Path | str,
    rows: int = 2_000_000,
    kind: str = "taobao",
    seed: int = 0,
    *,
    g: float = published.G,
    q: float = published.Q,
    fatigue_rate: float = published.FATIGUE_RATE,
    runner: Runner | None = None,
) -> dict[str, Any]:
    """Write a synthetic impression log, with its true parameters in truth.json.

    Args:
        folder: The output folder, created if needed. Files that are not synthetic are never overwritten.
        rows: The number of impressions.
        kind: "taobao" matches the published statistics of the Taobao log, and "sequential" follows the
            fatigue-aware dependent click model (DCM) exactly. Both write raw_sample.csv and ad_feature.csv.
            "feed" has a personalized ranker, and writes log.parquet, candidates.parquet and settings.toml.
        seed: The random seed.
        g: The continuation probability after a click. "taobao" allows about 0.77 to 0.98, and "feed" only
            the default, which it does not use.
        q: The continuation probability after a skip, with the same limits as `g`.
        fatigue_rate: λ in the fatigue curve f(h) = exp(-λh), which multiplies the click probability after
            h impressions of the same category in the session.
        runner: Sets the threads and the progress callback. By default all cores are used, silently.

    Returns:
        The contents of truth.json: the log's counts and true parameters.

    Raises:
        InputError: An argument is out of range, or `folder` holds files that must not be overwritten.

    Example:
        >>> import fadcm
        >>> truth = fadcm.synthesize("data/synthetic", rows=10_000, kind="sequential", g=0.9)
        >>> truth["rows"], truth["g"]
        (10000, 0.9)
    """
    folder = Path(folder)
    runner = runner or Runner()
    if kind not in SIGNATURES.values():
        raise InputError(f"--kind: {kind!r} is not taobao, sequential or feed")
    if not 1 <= rows <= 10**10 or seed < 0 or not (0 <= g < 1 and 0 <= q < 1 and 0 <= fatigue_rate < np.inf):
        raise InputError(
            "--rows must be from 1 to 10 billion, --g and --q in [0, 1), --seed and --fatigue-rate at least 0"
        )
    if kind == "feed" and (g, q) != (published.G, published.Q):
        raise InputError("--g and --q do not apply to --kind feed, whose next-page probabilities are fixed")
    names = [*(feed_files.FILES if kind == "feed" else taobao_files.FILES), "truth.json"]
    _refuse_to_overwrite(folder, names, kind)
    truth = {
        "format": FORMAT,
        "synthetic": True,
        "notice": synthetic_notice(kind),
        "kind": kind,
        "seed": seed,
        "rows": rows,
    }
    write: Callable[[Path], dict[str, Any]]
    planted = {}
    if kind == "feed":
        write = partial(feed_files.write_feed, rows=rows, seed=seed, fatigue_rate=fatigue_rate, runner=runner)
    else:
        traffic = TaobaoShaped if kind == "taobao" else Sequential
        model = traffic(rows, g, q, fatigue_rate, np.random.default_rng([seed, 0]))
        write = partial(
            taobao_files.write_taobao, rows=rows, seed=seed, model=model, kind=kind, runner=runner
        )
        planted = {
            "g": g,
            "q": q,
            "fatigue_rate": fatigue_rate,
            "relevance": "the last column of ad_feature.csv",
        }
    scratch = scratch_name(folder / "synth")
    scratch.mkdir(parents=True)
    try:
        truth |= write(scratch) | planted
        write_json(scratch / "truth.json", truth)
        for name in names:
            (scratch / name).replace(folder / name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return truth


def _head(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        return file.read(size)


def _is_own(path: Path) -> bool:
    if not path.is_file():
        return False
    if path.name in _MARKS:
        return _MARKS[path.name] in _head(path, 200)
    return feed_files.is_own_table(path)


def _refuse_to_overwrite(folder: Path, names: Sequence[str], kind: str) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder")
    for path in (folder / name for name in names):
        if path.exists() and not _is_own(path):
            raise InputError(f"{path} exists and is not synthetic; choose another folder")
    truth = folder / "truth.json"
    if truth.exists() and (b'"kind": "feed"' in _head(truth, 1000)) != (kind == "feed"):
        raise InputError(f"{truth} belongs to another kind of synthetic log; choose another folder")
