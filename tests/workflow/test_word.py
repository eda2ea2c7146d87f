"""Word of a failure goes out whatever can be written, once to each URL, and without its secret."""

import errno
import json
import logging
import os
import resource
import subprocess

import pytest

import fadcm
from fadcm import InputError
from fadcm.settings import Settings
from fadcm.workflow.status import attempt
from tests.support.planted import daily_log
from tests.support.running import command_line, own_environment
from tests.support.running import fadcm as command
from tests.support.servers import SECRET, files_with_the_secret, listener

pytestmark = pytest.mark.usefixtures("few_draws")


def status_of(out):
    return json.loads((out / "status.json").read_text())


def attempted(out, urls, error=None):
    """An attempt that does no work. Returns what it raised."""
    try:
        with attempt("run", Settings(out=out, notify=urls), print, lambda: None):
            if error:
                raise error
    except (InputError, OSError) as raised:
        return raised
    return None


def test_word_is_sent_when_not_a_byte_can_be_written(tmp_path, small_log):
    attempted(tmp_path / "fadcm-out", [])
    with listener() as told:
        done = subprocess.run(
            command_line("estimate", small_log, "--no-prefect", "--notify", told.url),
            cwd=tmp_path,
            env=own_environment(tmp_path) | {"PYTHONDONTWRITEBYTECODE": "1"},
            capture_output=True,
            text=True,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)),
        )
    assert (done.returncode, told.titles) == (1, ["a run failed"])
    assert "free some space" in done.stderr


def test_a_full_disk_is_recorded_in_the_reserves_room_and_told_once(tmp_path, monkeypatch):
    def used():
        return sum(path.stat().st_size for path in tmp_path.iterdir() if path.is_file())

    def sync(descriptor):
        if used() > capacity:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), f"file {descriptor}")

    with listener() as told:
        attempted(tmp_path, [told.url])
        capacity = used() - 200
        with monkeypatch.context() as patched:
            patched.setattr(os, "fsync", sync)
            for _ in range(3):
                assert isinstance(
                    attempted(tmp_path, [told.url], OSError("No space left on device")), OSError
                )
        status = status_of(tmp_path)
        assert (status["state"], [each["count"] for each in status["failures"]]) == ("failed", [3])
        assert "No space left" in (tmp_path / "index.html").read_text()
        attempted(tmp_path, [told.url])
    assert told.titles == ["a run failed", "runs work again"]


def test_one_bad_file_is_told_once_however_many_days_come(tmp_path):
    def run():
        with pytest.raises(InputError, match="are bad") as failure:
            fadcm.estimate(logs, out=tmp_path / "out", notify=told.url, settle="1ms")
        return str(failure.value)

    (logs := tmp_path / "logs").mkdir()
    (logs / "7.csv").write_text(
        "user,time,item,click\n" + "1,1700000000,1,0\n" * 9 + "1,1700000000,1,maybe\n" * 9
    )
    with listener() as told:
        errors = set()
        for day in range(3):
            daily_log(day, 0.09, 30).select("user", "time", "item", "click").write_csv(logs / f"{day}.csv")
            errors.add(latest := run())
        assert (len(errors), told.titles) == (3, ["a run failed"])
        assert status_of(tmp_path / "out")["failures"][0]["error"] == latest
        (logs / "0 more.csv").write_text("user,time,item,click\n" + "anna,1700000000,1,maybe\n" * 3)
        assert "anna" not in run()
        assert told.titles == ["a run failed"], "new rows with the same fault"
        (logs / "8.csv").write_text("user,time,item,click\n" + "anna,never,1,0\n" * 30)
        run()
    assert told.titles == ["a run failed"] * 2, "another fault is another cause"
    assert "anna" not in " ".join(told.bodies)
    assert "anna" in (tmp_path / "out" / "rejects.csv").read_text()


def test_a_message_is_cut_to_the_length_that_its_service_takes(tmp_path, monkeypatch):
    monkeypatch.setattr("apprise.plugins.custom_json.NotifyJSON.body_maxlen", 1024)
    with listener() as told:
        told.refuses = lambda body: len(body) > 1024
        attempted(tmp_path, [told.url], InputError("a long story " * 500))
    assert told.titles == ["a run failed"]
    assert told.bodies[0].startswith("a long story")


def test_a_refused_message_does_not_block_the_next(tmp_path, capsys):
    with listener() as told:
        told.refuses = lambda body: "rude" in body
        attempted(tmp_path, [told.url], InputError("a rude word"))
        attempted(tmp_path, [told.url])
    assert told.titles == ["runs work again"]
    assert "URL 1 refused the message 'fadcm: a run failed'" in capsys.readouterr().out
    assert status_of(tmp_path)["untold"] == []


def test_a_url_that_was_down_gets_all_that_it_missed_and_the_other_nothing_twice(tmp_path):
    with listener() as one, listener() as other:
        other.status = 500
        for _ in range(2):
            attempted(tmp_path, [one.url, other.url], InputError("a bad file"))
        assert (one.titles, other.titles) == (["a run failed"], [])
        other.status = 200
        for _ in range(2):
            attempted(tmp_path, [other.url, one.url])
    assert one.titles == other.titles == ["a run failed", "runs work again"]
    assert (status_of(tmp_path)["untold"], files_with_the_secret(tmp_path)) == ([], [])


def test_debug_logs_hold_no_secret(tmp_path, caplog):
    caplog.set_level(1)
    with listener() as told:
        for told.status in (500, 200):
            attempted(tmp_path, [told.url], InputError("a bad file"))
    logging.getLogger("urllib3").debug("others log as ever")
    assert told.titles == ["a run failed"]
    assert (SECRET in caplog.text, "others log as ever" in caplog.text) == (False, True)


@pytest.mark.parametrize("arguments", [["estimate", "."], ["reproduce"]])
def test_two_urls_after_one_flag_are_refused_without_being_repeated(tmp_path, arguments):
    with listener() as told:
        done = command(tmp_path, *arguments, "--no-prefect", "--notify", told.url, told.url)
    assert (done.returncode, SECRET in done.stdout + done.stderr) == (2, False)
    assert "Repeat the flag" in done.stderr
