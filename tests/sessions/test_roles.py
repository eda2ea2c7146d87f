"""A role that is only declared travels from a file to the sampled visits."""

import math
import sys

import numpy as np
import pytest

from fadcm import roles
from fadcm.roles import Role
from fadcm.sessions.second_pass import SampleJob, sampled_visits
from fadcm.store.parts import Bucket
from tests.support.running import sessions_of, write_rows

START = 1_600_000_000
NEW = (
    Role("tone", "id", ("tone",), is_optional=True, reject_reason="a missing tone", absent=0, merge="min"),
    Role("bid", "number", ("bid",), is_optional=True, absent=math.nan, merge="max"),
)


@pytest.fixture
def declared(monkeypatch):
    """As if `NEW` stood in roles.py."""
    monkeypatch.setattr(roles, "_DECLARED", (*roles._DECLARED, *NEW))
    for role in NEW:
        monkeypatch.setitem(roles.ROLES, role.name, role)
    modules = [module for name, module in sys.modules.items() if name.startswith("fadcm.")]
    for module in modules:
        for name in {"OPTIONAL_ROLES", "CARRIED_ROLES"} & set(vars(module)):
            monkeypatch.setattr(module, name, (*getattr(module, name), "tone", "bid"))


def row(second, **more):
    return {"user": 5, "time": START + second, "item": 1, "click": 0} | more


def visits_in(folder, **settings):
    log, sessions, *_ = sessions_of(folder, folder / "logs", **settings)
    return log, sampled_visits(SampleJob(sessions.window, Bucket(0, 0), sessions.cutting, [], 1.0, False))


def test_values_are_checked_merged_and_ordered(tmp_path, declared):
    rows = [
        row(2, tone="warm", bid=1e300),
        row(0, tone=9, bid=-0.25),
        row(0, tone=4, bid=-3),
        row(1, tone="warm", bid=0.1),
        row(3, tone="warm", bid="high"),
    ]
    write_rows(tmp_path / "logs" / "a.csv", rows)
    log, visits = visits_in(tmp_path, max_rejects=0.5)
    assert log.rejects().collect().is_empty()
    np.testing.assert_array_equal(visits.column("bid"), [-0.25, 0.1, 1e300, math.nan])
    tone = visits.column("tone")
    assert tone[0] == 4
    assert tone[1] == tone[2] < 0


def test_a_file_or_a_log_without_the_column_has_the_absent_value(tmp_path, declared):
    write_rows(tmp_path / "logs" / "a.csv", [row(0)])
    np.testing.assert_array_equal(visits_in(tmp_path)[1].column("bid"), [math.nan])
    write_rows(tmp_path / "logs" / "b.csv", [row(1, bid=2)])
    _, visits = visits_in(tmp_path)
    np.testing.assert_array_equal(visits.column("bid"), [math.nan, 2])
    assert visits.column("tone").tolist() == [0, 0]


def test_an_optional_role_must_be_declared_in_full():
    with pytest.raises(ValueError, match="needs absent, merge"):
        Role("bid", "number", is_optional=True)
