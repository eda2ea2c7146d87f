from threadpoolctl import threadpool_info, threadpool_limits

import fadcm
from fadcm.estimation.worlds import Calibration
from tests.support.running import QUICK


def test_worlds_are_drawn_on_one_thread(tmp_path, small_log, monkeypatch, few_draws):
    """With more, a world of many terms gives a gain that differs from the ninth digit on."""
    threads = []
    drawn_worlds = Calibration.drawn_worlds

    def watched(*arguments):
        threads.append({pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
        yield from drawn_worlds(*arguments)

    monkeypatch.setattr(Calibration, "drawn_worlds", watched)
    with threadpool_limits(2):
        fadcm.run(small_log, out=tmp_path, **QUICK)
    assert threads == [{1}, {1}]  # for the list's gain, and for the contest
