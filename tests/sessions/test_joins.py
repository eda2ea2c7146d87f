"""Each way to join clicks, pages or sessions wrongly has its flag, and a message that names it."""

import re

import polars as pl
import pytest

import fadcm
from fadcm import InputError
from fadcm.settings import Settings
from fadcm.workflow.counts import counts_of
from fadcm.workflow.joins import about_joins
from tests.support.planted import START
from tests.support.running import estimated, sessions_of

pytestmark = pytest.mark.usefixtures("few_draws")
# Each of 20 users sees items 0 to 2 twice, a minute apart and in two orders, and clicks item 0 on both pages.
SHOWN = pl.DataFrame(
    {"user": user, "time": START + 9000 * user + 60 * page, "item": item, "position": (item + page) % 3}
    | {"page": f"p{user}-{page}"}
    for user in range(1, 21)
    for page in range(2)
    for item in range(3)
)
CLICKS = SHOWN.filter(item=0)
PLAIN = ["user", "time", "item"]


def read(folder, shown, clicks=None, **settings):
    """The clicks that were counted, and the warnings."""
    shown.write_csv(folder / "shown.csv")
    if clicks is not None:
        clicks.write_csv(folder / "clicks.csv")
        settings["clicks"] = folder / "clicks.csv"
    log, sessions, loaded, _ = sessions_of(folder, folder / "shown.csv", **settings)
    return counts_of(log, sessions, loaded), " ".join([*log.warnings, *about_joins(log, sessions, loaded)])


def later(seconds):
    return CLICKS.with_columns(pl.col("time") + seconds)


def test_a_sound_join_brings_no_warning(tmp_path):
    counts, said = read(tmp_path, SHOWN.select(PLAIN), later(5).select(PLAIN))
    assert (counts.clicks, said) == (40, "")


def test_clicks_just_before_their_impression(tmp_path):
    counts, said = read(tmp_path, SHOWN.select(PLAIN), later(-4).select(PLAIN))
    assert (counts.clicks, "--skew 5s" in said) == (20, True)
    counts, said = read(tmp_path, SHOWN.select(PLAIN), later(-4).select(PLAIN), skew="5s")
    assert (counts.clicks, said) == (40, "")


@pytest.mark.parametrize("name", ["request_id", "impressionId", "feed_load_id"])
def test_a_shared_id_and_several_clicks_on_one_impression(tmp_path, name):
    shown = SHOWN.select(*PLAIN, pl.col("page").alias(name))
    clicks = later(70).select(*PLAIN, pl.col("page").alias(name))
    counts, said = read(tmp_path, shown, clicks)
    assert counts.clicks == 20
    assert said.count(f"--column request={name}") == 2
    assert "20 of 40 click events fall on an impression that has one already" in said
    assert read(tmp_path, shown, clicks, columns={"request": ""})[1] == ""
    counts, said = read(tmp_path, shown, clicks, columns={"request": name})
    assert (counts.clicks, said) == (40, "")


def test_a_click_joins_on_its_position(tmp_path):
    assert read(tmp_path, SHOWN.drop("page"), later(70).drop("page"))[0].clicks == 40
    from_one = later(5).drop("page").with_columns(pl.col("position") + 2)
    counts, said = read(tmp_path, SHOWN.drop("page"), from_one)
    assert (counts.clicks, "--clicks-column position=" in said) == (0, True)
    assert read(tmp_path, SHOWN.drop("page"), from_one, clicks_column={"position": ""})[0].clicks == 40


@pytest.mark.parametrize(("delay", "position"), [(70, pl.col("position")), (5, -1), (5, None)])
def test_in_one_stream_a_clicks_position_may_be_a_filler(tmp_path, delay, position):
    rows = [SHOWN.with_columns(click=0), later(delay).with_columns(click=1, position=position)]
    assert read(tmp_path, pl.concat(rows, how="vertical_relaxed"), attribution="30m")[0].clicks == 40


def test_several_kinds_of_event(tmp_path):
    def events(rows, kind):
        return rows.select(*PLAIN, event_type=pl.lit(kind))

    others = pl.concat([events(later(5), "click"), events(SHOWN.filter(item=1), "hide")])
    counts, said = read(tmp_path, SHOWN.select(PLAIN), others)
    assert counts.clicks == 80
    assert re.search("""'click', 'hide'.*--clicks-where "event_type in""", said)
    only_clicks = {"clicks_where": "event_type = 'click'"}
    counts, said = read(tmp_path, SHOWN.select(PLAIN), others, **only_clicks)
    assert (counts.clicks, counts.rows_filtered, said) == (40, 40, "")
    stream = pl.concat([events(SHOWN, "view"), others])
    as_events = {"derive": "click=event_type = 'click'", "attribution": "30m"}
    assert re.search("'hide', 'view'.*--where", read(tmp_path, stream, **as_events)[1])
    assert read(tmp_path, stream, where="event_type <> 'hide'", **as_events)[1] == ""
    twice = {"clicks": tmp_path / "shown.csv", "where": "event_type = 'view'"}
    log, sessions, loaded, _ = sessions_of(tmp_path, tmp_path / "shown.csv", **twice, **only_clicks)
    counts = counts_of(log, sessions, loaded)
    assert (counts.rows_read, counts.clicks) == (120, 40)


def test_the_advice_on_two_time_columns_leads_somewhere(tmp_path):
    tables = SHOWN.select("user", "item", shown_at="time"), later(5).select("user", "item", clicked_at="time")
    with pytest.raises(InputError, match="--clicks-column time=clicked_at"):
        read(tmp_path, *tables, columns={"time": "shown_at"})
    (tmp_path / "settings.toml").write_text('clicks_column = {time = "clicked_at"}')
    for given in ({"config": tmp_path / "settings.toml"}, {"clicks_columns": {"time": "clicked_at"}}):
        assert read(tmp_path, *tables, columns={"time": "shown_at"}, **given)[0].clicks == 40


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"skew": "2s"}, "--skew is for click events"),
        ({"clicks_where": "true"}, "--clicks-where is for the tables of --clicks"),
        ({"clicks": "c.csv", "clicks_where": "random() < 1"}, "--clicks-where .* differs from run to run"),
        ({"clicks": "c.csv", "clicks_column": {"surface": "tab"}}, "no role of a click event"),
        ({"clicks": "c.csv", "clicks_column": {"request": "id"}}, "needs the log's request too"),
    ],
)
def test_a_flag_that_could_do_nothing_is_refused(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        fadcm.estimate(tmp_path, out=tmp_path / "out", **settings)
    assert Settings.load(skew="0").skew_us == 0


def test_request_ids_that_users_share_or_reuse(tmp_path):
    number = pl.col("page").str.tail(1)
    shown = SHOWN.with_columns(number)
    by_page = {"columns": {"request": "page"}}
    counts, said = read(tmp_path, shown, later(70).with_columns(number), **by_page)
    assert (counts.clicks, counts.pages, said) == (40, 40, "")
    counts, said = read(tmp_path, shown, CLICKS.select(number, "item"), **by_page)
    assert (counts.clicks_unmatched, "--clicks-column user=" in said) == (40, True)
    assert "--clicks-column request=" in read(tmp_path, shown, CLICKS.select(PLAIN), **by_page)[1]
    assert "ids are reused" in read(tmp_path, shown.with_columns(user=1, click=0), **by_page)[1]
    of_rows = SHOWN.with_columns(page=pl.int_range(pl.len()), click=0)
    assert "the id of a row" in read(tmp_path, of_rows, **by_page)[1]


def test_a_page_whose_rows_are_milliseconds_apart(tmp_path):
    log = SHOWN.with_columns(time=pl.col("time") * 1000 + pl.col("position"), click=pl.col("item") == 0)
    log = log.with_columns(pl.col("click") & (pl.col("user") <= 10))
    counts, said = read(tmp_path, log.rename({"page": "trace_id"}))
    assert (counts.pages, "--column request=trace_id" in said) == (120, True)
    shuffled = {"randomized": True, "top": 1, "ranking": pl.DataFrame({"item": [0, 1], "score": [2, 1]})}
    found = fadcm.evaluate(log, out=tmp_path / "out", columns={"request": "page"}, **shuffled).summary
    assert (found["log"]["pages"], found["evaluation"]["ips"]["value"]) == (40, pytest.approx(3 * 10 / 40))


def test_a_user_who_is_empty_before_the_login(tmp_path):
    log = SHOWN.with_columns(click=0, anonymousId="user", user=pl.when(pl.col("user") > 5).then("user"))
    with pytest.raises(InputError, match="--column user=anonymousId") as raised:
        read(tmp_path, log)
    assert "--max-rejects" not in str(raised.value)
    assert "--column user=anonymousId" in read(tmp_path, log, max_rejects=0.5)[1]
    assert read(tmp_path, log, columns={"user": "anonymousId"})[0].users == 20


def test_a_session_id_that_spans_long_pauses(tmp_path):
    log = SHOWN.drop("page").with_columns(click=pl.col("item") == 0, session="user")
    assert read(tmp_path, log)[1] == ""
    warnings = estimated(tmp_path, log.with_columns(pl.col("user", "session") % 4)).warnings
    assert "4 sessions go on across 16 pauses of more than 30m" in " ".join(warnings)


def evaluated(folder, name, text, **settings):
    (folder / name).write_text(text)
    found = fadcm.evaluate(folder / name, out=folder / "out", **settings).summary
    return found["log"]["impressions"], found["evaluation"]["ips"]["value"], " ".join(found["warnings"])


def test_decisions_that_share_a_batchs_time(tmp_path):
    rows = [f"{decision},7,{START},5,{int(decision == 0)},0.5,0.25\n" for decision in (0, 1, 2, 3, 3)]
    text = "".join(["event_id,user,time,item,click,propensity,target\n", *rows])
    impressions, ips, said = evaluated(tmp_path, "a.csv", text)
    assert (impressions, ips, "--column request=event_id" in said) == (1, 0.5, True)
    for columns in ({}, {"user": "", "time": ""}):
        assert evaluated(tmp_path, "a.csv", text, columns={"request": "event_id"} | columns)[:2] == (4, 0.125)


def test_evaluate_joins_clicks_by_request_alone(tmp_path):
    (tmp_path / "clicks.csv").write_text("id,item\nb,5\n")
    text = "id,item,propensity,target\na,5,0.5,1\nb,5,0.25,0.125\n"
    settings = {"clicks": tmp_path / "clicks.csv", "columns": {"request": "id"}}
    assert evaluated(tmp_path, "a.csv", text, **settings)[:2] == (2, 0.25)


def test_a_boolean_target_and_a_decimal_comma(tmp_path):
    text = "click;propensity;target;item\n1;0,125;True;1\n1;1,000;false;2\n0;2,5E-1;0,5;1\n1;0,5;0,25;2\n"
    text += "0;1;1;2\n" * 6
    assert evaluated(tmp_path, "a.csv", text)[1] == (8 + 0.5) / 10
    assert evaluated(tmp_path, "a.csv", text, derive="target=item = '1'")[1] == 8 / 10


def test_click_flags_where_the_items_are_0_and_1(tmp_path):
    def pages(*clicks):
        probabilities = '"propensity": [0.5, 0.5], "target": [1, 0]'
        return "".join(f'{{"item": [0, 1], "click": {click}, {probabilities}}}\n' for click in clicks)

    assert evaluated(tmp_path, "a.json", pages([0, 1], [0, 0]))[:2] == (4, 0)
    assert evaluated(tmp_path, "a.json", pages([0], [], [1]))[:2] == (6, pytest.approx(2 / 6))
    _, ips, said = evaluated(tmp_path, "a.json", pages([0, 1], [1, 0]))
    assert (ips, "read as flags" in said) == (2 / 4, True)
    assert "If these are flags" in evaluated(tmp_path, "a.json", pages(0, 1))[2]
    with pytest.raises(InputError, match="line 21: the lists of item and click differ"):
        evaluated(tmp_path, "a.json", pages(*[[0, 0]] * 20, [0]))


def test_a_slates_propensity_is_not_taken_for_an_items(tmp_path):
    _, ips, said = evaluated(tmp_path, "a.csv", "click,pscore,pscore_item_position,target\n1,0.01,0.5,0.25\n")
    assert (ips, "--column propensity=pscore " in said) == (0.5, True)
