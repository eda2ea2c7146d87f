"""The Poisson solver against a plain one, and what is said when a fit does not converge."""

import numpy as np
import pytest

from fadcm.estimation.fitting import objective, poisson
from fadcm.estimation.fitting.poisson import Cases, Failure, PoissonModel
from tests.support.running import estimated
from tests.support.traffic import traffic

LINEAR = np.arange(510.0)[:, None]


def planted_cases(count_of, rows=6000):
    rng = np.random.default_rng(0)
    group = rng.integers(12, size=rows)
    stratum = (group + rng.integers(4, size=rows)) % 6
    count = count_of(stratum, rng)
    exposure = rng.uniform(0.5, 1, rows)
    outcome = rng.random(rows) < exposure * (0.2 + group / 30) * 0.9**stratum * np.exp(-0.15 * count)
    return Cases(group, count, np.ones_like(count), outcome, rng.integers(50, size=rows), exposure), stratum


def test_the_poisson_fit_equals_newtons_method_on_dummy_variables():
    cases, stratum = planted_cases(lambda stratum, rng: rng.binomial(5, 0.2 + stratum / 10))
    x = np.column_stack([-cases.before, np.eye(12)[cases.group], np.eye(6)[stratum, 1:]])
    beta = np.zeros(x.shape[1])
    for _ in range(30):
        mean = cases.exposure * np.exp(x @ beta)
        bread = np.linalg.inv(x.T @ (mean[:, None] * x))
        beta += bread @ x.T @ (cases.outcome - mean)
    scores = np.eye(50)[cases.fold].T @ ((cases.outcome - mean)[:, None] * x)
    error = np.sqrt((bread @ scores.T @ scores @ bread)[0, 0] * 50 / 49)

    fit = PoissonModel(cases, stratum).fit(LINEAR, np.zeros(1))
    assert fit.theta[0] == pytest.approx(beta[0], abs=0.01 * error)
    assert np.sqrt(fit.covariance[0, 0]) == pytest.approx(error, rel=0.01)


def test_a_count_that_the_strata_explain_is_not_identified():
    cases, stratum = planted_cases(lambda stratum, rng: stratum)
    assert PoissonModel(cases, stratum).fit(LINEAR, np.zeros(1)) is Failure.NOT_IDENTIFIED


@pytest.fixture(scope="module")
def log():
    return traffic(1500, 0, rate=0.2, frequency=0.2)


def unconverged(found):
    return " ".join(warning for warning in found.warnings if "did not converge" in warning)


def test_fits_that_converge_raise_no_warning(tmp_path, log):
    assert unconverged(estimated(tmp_path, log)) == ""


def test_a_search_that_runs_out_of_evaluations_says_so(tmp_path, log, monkeypatch):
    monkeypatch.setattr(objective, "_MAX_EVALUATIONS", 1)
    said = unconverged(estimated(tmp_path, log))
    assert all(part in said for part in ("the choice of terms", "the fitted simulator", "the check on"))


def test_a_poisson_fit_that_runs_out_says_so_and_does_not_blame_the_log(tmp_path, log, monkeypatch):
    monkeypatch.setattr(poisson, "_MAX_STEPS", 1)
    found = estimated(tmp_path, log)
    assert found.estimates.fatigue_rate.value is None
    assert found.claims.fatigue == "unknown"
    assert "Fatigue cannot be estimated: the fit did not converge" in unconverged(found)
    assert "the frequency rate" in unconverged(found)
    assert "hardly varies" not in " ".join(found.warnings)
