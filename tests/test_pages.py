"""The result page and the listening test. Tests marked `browser` drive them in Chromium."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import tone, write, write_track

from msdm_jax import MsdmError
from msdm_jax.reports import listening, plots
from msdm_jax.reports.result_page import Extras, write_result_page

NAME = "<img src=x onerror=alert(1)> #1 & é"


@pytest.fixture
def result(tmp_path):
    paths = {
        name: write(tmp_path / NAME / f"{name}.wav", tone(440, 5))
        for name in (NAME, "bass", "mixture")
    }
    return write_result_page(tmp_path / NAME, paths, {"bass": 12.34})


@pytest.fixture
def result_with_extras(tmp_path):
    extras = Extras(draws=2, truth=True)
    for subfolder in ("", *extras.folders):
        for name in (NAME, "bass"):
            write(tmp_path / subfolder / f"{name}.wav", tone(440, 5))
    paths = {name: tmp_path / f"{name}.wav" for name in (NAME, "bass")}
    return write_result_page(tmp_path, paths, {}, extras)


@pytest.fixture
def key(msdm, tmp_path):
    for system in ("=ours", "theirs"):
        for number in range(2):
            write_track(tmp_path / system / f"00{number}", seed=number)
    msdm(
        "--mode=listen", "--input==ours", "--input=theirs", "--output=poll", "--ask=quality,density"
    )
    return json.loads(Path("poll/key.json").read_text())


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        program = (
            shutil.which("chromium")
            or shutil.which("chromium-browser")
            or shutil.which("google-chrome")
        )
        page = playwright.chromium.launch(executable_path=program).new_page()
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert not errors


def test_names_stay_text_on_the_result_page(result):
    html = result.read_text()
    assert "<img src=x" not in html
    assert "&lt;img src=x" in html
    assert "12.3 dB" in html


@pytest.mark.parametrize(("rate", "seconds"), [(8000, 0.5), (44_100, 2), (8000, 150)])
def test_a_note_is_drawn_where_the_axes_say(tmp_path, rate, seconds):
    times = np.arange(round(rate * seconds)) / rate
    moment = {0.5: 0.1, 2: 1.5, 150: 100}[seconds]
    envelope = np.exp(-(((times - moment) / (seconds / 50)) ** 2))
    note = envelope * np.sin(2 * np.pi * 2000 * times) / 2
    path = write(tmp_path / "note.wav", [note, -note], rate)
    picture = plots.spectrogram(path)
    peak = np.unravel_index(picture.argmax(), picture.shape)
    height, width = (np.array(peak) + 0.5) / picture.shape
    time_ticks, frequency_ticks = plots.axes(path)
    assert width == pytest.approx(dict(time_ticks)[f"{moment:g}"], abs=0.01)
    assert height == pytest.approx(dict(frequency_ticks)["2000"], abs=0.01)


def test_the_spread_shows_only_what_the_draws_disagree_on(tmp_path):
    agreed, disputed = tone(300, 1.5), tone(3000, 1.5)
    paths = {
        name: write(tmp_path / f"{name}.wav", audio, subtype="FLOAT")
        for name, audio in dict(
            mean=agreed, above=agreed + disputed, below=agreed - disputed, disputed=disputed
        ).items()
    }
    # The sample deviation of 1, 0 and -1 is 1.
    spread = plots.spread(paths["mean"], [paths["above"], paths["mean"], paths["below"]])
    expected = plots.spectrogram(paths["disputed"])
    floor = expected.max() - plots.RANGE_DB
    np.testing.assert_allclose(spread.clip(floor), expected.clip(floor), atol=0.01)


def test_the_test_is_blind_and_its_answers_are_counted(msdm, key):
    html = Path("poll/test/index.html").read_text()
    assert "ours" not in html
    assert "theirs" not in html
    msdm("--mode=tally", "--input=poll", fails="no answers yet")
    for file, listener, bonus in [("a", "a", 0), ("a (1)", "a", 0), ("b", "b", 2)]:
        marks = {
            c: {"quality": bonus + (7 if v["system"] == "=ours" else 2)}
            for c, v in key["clips"].items()
        }
        Path(f"poll/{file}.json").write_text(
            json.dumps(dict(test=key["test"], listener=listener, answers=marks))
        )
    msdm("--mode=tally", "--input=poll", "--output=poll")
    assert Path("poll/ratings.csv").read_text().split()[1:] == [
        "'=ours,quality,8.0,1.0,4",
        "theirs,quality,3.0,1.0,4",
    ]
    edited = Path("poll/b.json").read_text().replace(": 9}", ": 9.0}").replace(": 4}", ': "4"}')
    Path("poll/b.json").rename("poll/B.JSON").write_text(edited, encoding="utf-16")
    assert "| 8.00 " in msdm("--mode=tally", "--input=poll")
    Path("poll/B.JSON").write_text(edited.replace("9.0", "9.5"))
    msdm("--mode=tally", "--input=poll", fails="quality: the mark 9.5 is not a whole number")
    Path("poll/B.JSON").unlink()
    Path("poll/c.json").write_text('{"test": "other"}')
    msdm("--mode=tally", "--input=poll", fails="c.json: answers another test")
    msdm("--mode=listen", "--input=theirs", "--output=poll", fails="holds a test")


@pytest.mark.parametrize(
    ("names", "sizes"),
    [
        ("take_0 take_1 take_2", [1, 1, 1]),
        ("made/piano_1 made/piano_2", [1, 1]),
        ("help_bass help_drums yes_bass yes_drums", [2, 2]),
        ("a/bass a/strings b/clip", [2, 1]),
        ("a/mix a/stems/S00 a/stems/S01", [1]),
        ("a/violin a/cello b/violin b/cello", None),
    ],
)
def test_files_are_summed_only_if_they_are_the_stems_of_one_song(tmp_path, names, sizes):
    for name in names.split():
        write(tmp_path / f"{name}.wav", tone(100, 0.01))
    if sizes:
        assert list(map(len, listening.find_clips(tmp_path))) == sizes
    else:
        with pytest.raises(MsdmError, match="may be clips, or the stems of one"):
            listening.find_clips(tmp_path)


@pytest.mark.browser
def test_the_players_play_solo_and_mute(page, result):
    def muted():
        return page.eval_on_selector_all("audio", "players => players.map(p => p.muted)")

    page.goto(result.as_uri())
    assert page.inner_text("h1") == NAME
    page.set_viewport_size(dict(width=360, height=700))
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.click("#play")
    page.wait_for_function(
        "[...document.querySelectorAll('audio')].every(p => p.currentTime > 0.2)"
    )
    assert muted() == [False, False, True]
    page.locator(".solo").nth(1).click()
    assert muted() == [True, False, True]
    page.locator(".solo").nth(1).click()
    page.locator(".mute").nth(1).click()
    assert muted() == [False, True, True]


@pytest.mark.browser
def test_the_menu_changes_what_plays_and_keeps_the_place(page, result_with_extras):
    page.goto(result_with_extras.as_uri())
    page.set_viewport_size(dict(width=360, height=700))
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.wait_for_function("players.every(p => p.duration)")
    page.evaluate("seek(0.4)")
    page.select_option("#version", label="Truth")
    page.wait_for_function("players.every(p => p.duration && p.currentSrc.includes('true-stems'))")
    assert page.evaluate("players.map(p => p.paused && p.currentTime)") == pytest.approx([2, 2])
    page.click("#play")
    page.select_option("#version", label="Draw 1")
    page.wait_for_function(
        "players.every(p => p.currentSrc.includes('draws/1/') && !p.paused && p.currentTime > 2.2)"
    )
    assert page.locator("header a").all_inner_texts() == [f"draws/1/{NAME}.wav", "draws/1/bass.wav"]


@pytest.mark.browser
def test_a_listener_saves_answers_that_tally(msdm, page, key):
    page.goto(Path("poll/test/index.html").absolute().as_uri())
    for clip, about in key["clips"].items():
        for question in key["questions"]:
            page.check(
                f"[name='{clip}/{question}'][value='{9 if about['system'] == 'theirs' else 4}']"
            )
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as("answers.json")
    lines = msdm("--mode=tally", "--input=poll", "--input=answers.json").splitlines()[2:]
    assert [line.split("|")[3].strip() for line in lines] == ["4.00", "4.00", "9.00", "9.00"]
