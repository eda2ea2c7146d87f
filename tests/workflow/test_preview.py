"""The estimates and the decision can be read before the contest starts."""

import html
from collections import Counter

import pytest

import fadcm
from fadcm.workflow.comparisons import Comparisons
from tests.support.processes import started, wait_for
from tests.support.running import QUICK


def test_the_preview_has_the_decision_costs_no_figure_and_displaces_no_report(
    tmp_path, small_log, monkeypatch
):
    def draw(chart, synthetic):
        drawn.update([chart.name])
        return "<svg/>"

    def contests(*arguments, on_log=Comparisons.on_log):
        previews.append((tmp_path / "preview.html").read_text())
        if len(previews) == 2:
            raise KeyboardInterrupt
        on_log(*arguments)

    drawn = Counter()
    previews = []
    monkeypatch.setattr("fadcm.report.pages.render", draw)
    monkeypatch.setattr(Comparisons, "on_log", contests)
    good = fadcm.run(small_log, out=tmp_path, **QUICK)
    summary = good.summary
    assert summary["decision"]
    assert all(line in html.unescape(previews[0]) for line in summary["decision"])
    assert f"{summary['estimates']['g']['value']:.3f}" in previews[0]
    assert summary["worlds"]["fitted"]["recommendation"]["items"]
    assert drawn == Counter(path.stem for path in (good.folder / "figures").iterdir())
    assert previews[0].count("<figure>") == good.report.read_text().count("<figure>") - 3
    assert "The regret plot appears here" in previews[0]
    assert (tmp_path / "preview.html").read_bytes() == good.report.read_bytes()
    with pytest.raises(KeyboardInterrupt):
        fadcm.run(small_log, out=tmp_path, gap="5m", **QUICK)
    assert "A preview." in (tmp_path / "preview.html").read_text()
    assert (tmp_path / "latest.html").read_bytes() == good.report.read_bytes()
    assert fadcm.Result(tmp_path / "latest").folder == good.folder


@pytest.mark.slow
def test_the_terminal_shows_them_before_the_contest_under_prefect(tmp_path, small_log):
    with started(tmp_path, "run", small_log, "--policy", "random", "--horizon", 10**8, "--json"):
        wait_for(lambda: "Replaying" in (tmp_path / "fadcm.err").read_text())
    before = (tmp_path / "fadcm.err").read_text().partition("Replaying")[0]
    assert all(text in before for text in ("95% CI", "\n- ", str(tmp_path / "fadcm-out" / "preview.html")))
    assert 'id="decision"' in (tmp_path / "fadcm-out" / "preview.html").read_text()
    assert (tmp_path / "fadcm.out").read_text() == ""
    assert not (tmp_path / "fadcm-out" / "latest.html").exists()
