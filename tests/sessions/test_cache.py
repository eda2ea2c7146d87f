"""A workspace that has seen any history of files gives what a rebuild gives, and redoes only what changed."""

import random
import shutil
from collections import Counter

import pytest

from fadcm.estimation.continuation import count_exits
from fadcm.runner import Runner
from fadcm.sessions import first_pass, passes, stretches, workers
from fadcm.sessions.passes import take_sample
from fadcm.settings import Settings
from fadcm.store.cache import Cache
from fadcm_flows.cluster import runner_for
from tests.support import reference
from tests.support.running import counted, handed_on, sessions_of, write_rows

DAY, MIDNIGHT = 86_400, 18_500 * 86_400
KINDS = {
    "plain": {},
    "events": {"attribution": "20m"},
    "own sessions": {"roles": ["session", "position"]},
    "events, with positions": {"attribution": "20m", "roles": ["position"]},
}


def rows_of(day, rng, roles=()):
    """Half of them are near a midnight, so that sessions, pauses and clicks cross from file to file."""
    rows = reference.random_rows(rng, 60, roles)
    for row in rows:
        offset = rng.choice([0, 1, 600, 1800, 40_000, 43_200, DAY - 1800, DAY - 600, DAY - 1])
        row |= {"time": MIDNIGHT + day * DAY + offset, "category": row["item"][0]}
        row |= {"session": row["time"] // 600 % 5} if "session" in roles else {}
    return rows


def change_files(folder, files, rng, roles):
    """Adds the next day, and may also bring a late file, or change, copy or remove one."""
    today = max(day for day, _ in files) + 1
    files[today, "a"] = rows_of(today, rng, roles)
    (day, _), rows = name, _ = rng.choice(sorted(files.items()))
    match rng.choice(["nothing", "nothing", "late", "change", "overlap", "remove", "wild"]):
        case "late":
            files[day, "late"] = rows_of(day, rng, roles)[:20] + rows_of(day - 2, rng, roles)[:3]
        case "change":
            files[name] = rows_of(day, rng, roles)
        case "overlap":
            files[day, "again"] = rng.choice([rows, rows[:9] + files[today, "a"][:9]])
        case "remove":
            del files[name]
        case "wild":
            files[today, "a"][0]["time"] -= 3000 * DAY
    shutil.rmtree(folder, ignore_errors=True)
    for (day, suffix), rows in files.items():
        write_rows(folder / f"{day}-{suffix}.csv", rows)


def assert_as_defined(sessions, rows):
    expected, exits = reference.estimate(rows, 1800), count_exits(sessions.sums.outcomes)
    assert (exits.g, exits.q) == pytest.approx((expected["g"], expected["q"]), abs=1e-12)
    assert sessions.sums.outcomes.filter("is_exit")["pages"].sum() == expected["counts"]["sessions"]


def follow_a_history(tmp_path, monkeypatch, seed, runner=None, roles=(), **given):
    rng, logs = random.Random(seed), tmp_path / "logs"
    files = {(day, "a"): rows_of(day, rng, roles) for day in range(5)}
    monkeypatch.setattr(passes, "SAMPLED_IMPRESSIONS", 200)
    for step in range(6):
        change_files(logs, files, rng, roles)
        settings = given | {"window": "6d5h" if step >= 3 else None}
        with monkeypatch.context() as small:
            small.setattr(stretches, "LEAST_ROWS", 10)
            small.setattr(first_pass, "_BITS_OF_JOBS", 0)
            small.setattr(workers, "_CACHE_FRIENDLY_ROWS", 300)
            small.setattr(workers, "_BYTES_PER_ROW", 3 * 10**6 if step % 3 == 1 else 1)
            _, kept, *rest = sessions_of(tmp_path, logs, out=tmp_path / "kept", runner=runner, **settings)
            found = handed_on(kept, *rest)
        assert found == handed_on(*sessions_of(tmp_path, logs, **settings)[1:])
        if not given:
            rows = [row for rows in files.values() for row in rows]
            start = max(row["time"] for row in rows) - 6 * DAY - 5 * 3600 if settings["window"] else 0
            assert_as_defined(kept, [row for row in rows if row["time"] > start])


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_any_history_of_files_equals_the_rebuild(tmp_path, monkeypatch, seed):
    follow_a_history(tmp_path, monkeypatch, seed, **[*KINDS.values()][seed % len(KINDS)])


def test_so_it_does_on_dask(tmp_path, monkeypatch):
    with runner_for(Settings.load(out=tmp_path / "kept", threads=2), "local", lambda *_: None) as runner:
        follow_a_history(tmp_path, monkeypatch, 11, runner, attribution="20m")


class Counting(Runner):
    def __init__(self):
        super().__init__()
        self.pages, self.days = 0, []

    def map(self, label, function, jobs, at_once=None):
        for job in jobs:
            self.pages += sum(period.pages for period in getattr(job, "periods", []))
            self.days += (
                [job.stretch.start // 10**6 // DAY - MIDNIGHT // DAY] if hasattr(job, "stretch") else []
            )
        return super().map(label, function, jobs, at_once)


@pytest.fixture
def month(tmp_path, monkeypatch):
    """Gives a function that runs on a folder of 31 daily files, and tells what it worked on."""
    monkeypatch.setattr(stretches, "LEAST_ROWS", 10)
    for day in range(31):
        write_rows(tmp_path / "logs" / f"{day}.csv", rows_of(day, random.Random(day)))

    def work(**settings):
        sessions_of(
            tmp_path, tmp_path / "logs", out=tmp_path / "kept", runner=(runner := Counting()), **settings
        )
        return runner

    return work


def test_a_new_or_late_day_costs_about_a_day(tmp_path, month):
    rebuild = month()
    assert rebuild.days == [*range(31)]
    for name, day in (("31", 31), ("late", 27)):
        write_rows(tmp_path / "logs" / f"{name}.csv", rows_of(day, random.Random(name)))
        daily = month()
        assert daily.days == [day]
        assert daily.pages < rebuild.pages / 3
    assert month(gap="5m").days == []
    assert month(window="9d12h").days == [22]


def test_the_cache_does_not_grow_beyond_the_files(tmp_path, month):
    month()
    for day in range(28):
        (tmp_path / "logs" / f"{day}.csv").unlink()
    month()
    assert len([*(tmp_path / "kept" / "store" / "cache").glob("*/")]) <= 4


def test_damage_and_interruptions_cost_only_time(tmp_path, month, monkeypatch):
    def result():
        return counted(tmp_path, tmp_path / "logs", out=tmp_path / "kept").essence

    def dying(cache, folder, facts):
        seals.update(["seal"])
        if seals["seal"] % 10 == 0:
            raise KeyboardInterrupt
        return seal(cache, folder, facts)

    expected, seal, seals = counted(tmp_path, tmp_path / "logs").essence, Cache.seal, Counter()
    with monkeypatch.context() as patched:
        patched.setattr(Cache, "seal", dying)
        for _ in range(3):
            with pytest.raises(KeyboardInterrupt):
                month()
    assert result() == expected
    files = sorted((tmp_path / "kept" / "store" / "cache").glob("*/*"))
    for number, path in enumerate(random.Random(0).sample(files, 30)):
        path.unlink() if number % 2 else path.write_bytes(path.read_bytes()[:-9])
    assert result() == expected


def test_a_sample_is_never_empty(tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "SAMPLED_IMPRESSIONS", 1)
    rows = [{"user": 5 + at % 2, "time": MIDNIGHT + at, "item": 1, "click": 0} for at in range(200)]
    assert (
        len(take_sample(*sessions_of(tmp_path, write_rows(tmp_path / "a.csv", rows))[1:]).sample.user) >= 100
    )
