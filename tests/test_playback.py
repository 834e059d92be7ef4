"""Files are read as a player would read them."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES, tone, write
from hypothesis import given
from hypothesis import strategies as st

from msdm_jax import MsdmError
from msdm_jax.audio import arrays, decode
from msdm_jax.storage import files

PLAYERS = FIXTURES / "players"
RATE = 48_000


def pitch(audio, rate):
    return np.abs(np.fft.rfft(audio)).argmax(axis=-1) * rate / audio.shape[-1]


@pytest.mark.parametrize("codec", ["VORBIS", "OPUS"])
def test_a_chain_is_read_whole_at_its_highest_rate_and_width(tmp_path, capfd, codec):
    def link(hertz, channels, rate):
        path = write(tmp_path / "a.ogg", [tone(hertz, 2, rate)] * channels, rate, subtype=codec)
        return path.read_bytes()

    links = link(440, 1, 24_000), link(700, 2, RATE), link(900, 2, RATE)
    (tmp_path / "chain.ogg").write_bytes(b"".join(links))
    audio, rate = decode.read(tmp_path / "chain.ogg")
    assert (rate, len(audio)) == (RATE, 2)
    assert audio.shape[1] / rate == pytest.approx(6, abs=0.02)
    pitches = [pitch(part, rate) for part in np.array_split(audio, 3, axis=1)]
    np.testing.assert_allclose(pitches, [[440] * 2, [700] * 2, [900] * 2], atol=2)
    assert not capfd.readouterr().err


def test_surround_vorbis_has_the_channel_order_of_wav():
    audio, rate = decode.read(PLAYERS / "surround.ogg")
    np.testing.assert_allclose(pitch(audio, rate), [200, 400, 600, 80, 1000, 1200], atol=4)


@pytest.mark.parametrize(
    ("name", "channels"), [("a.wav", 3), ("a.wav", 12), ("a.flac", 8), ("a.ogg", 8), ("a.ogg", 10)]
)
def test_many_channels_stay_apart(tmp_path, name, channels):
    hertz = [50 * (n + 1) for n in range(channels)]
    audio, rate = decode.read(write(tmp_path / name, [tone(f) for f in hertz]))
    assert (sorted if name == "a.ogg" else list)(pitch(audio, rate)) == hertz


def test_a_video_gives_its_default_track_unless_another_is_asked_for():
    path = PLAYERS / "second-is-default.mkv"
    assert [pitch(*decode.read(path, number)) for number in (None, 0, 1)] == [700, 300, 700]


@pytest.mark.parametrize("name", ["late.mkv", "late.mp4", "late.avi"])
def test_a_videos_sound_starts_on_time(capfd, name):
    audio, rate = decode.read(PLAYERS / name)
    slack = 0.016 if name == "late.avi" else 0.002  # AVI counts whole packets, of 32 ms here.
    assert np.argmax(np.abs(audio[0]) > 0.05) / rate == pytest.approx(1, abs=slack)
    assert not capfd.readouterr().err


def test_an_avi_whose_picture_outlasts_its_sound_is_no_damage(capfd):
    audio, rate = decode.read(PLAYERS / "late-pcm.avi")
    assert audio.shape[1] / rate == 0.5
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["piped-by-ffmpeg.wav", "piped-by-sox.wav", "piped.caf"])
def test_a_header_that_gives_no_length_is_no_damage(capfd, name):
    assert decode.read(PLAYERS / name)[0].shape == (1, 400)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff", "ogg"])
def test_a_file_behind_an_id3_tag(tmp_path, capfd, suffix):
    path = write(tmp_path / f"a.{suffix}", tone(440))
    mp3 = (PLAYERS / "tagged.mp3").read_bytes()
    expected = decode.read(path)[0][0]
    path.write_bytes(mp3[: 10 + mp3[8] * 128 + mp3[9]] + bytes(7) + path.read_bytes())
    np.testing.assert_array_equal(decode.read(path)[0][0], expected)
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["late.mp4", "piped-by-sox.wav"])
def test_a_pipe_can_be_read_twice(tmp_path, name):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    content = (PLAYERS / name).read_bytes()
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    file = decode.probe(pipe)
    for _ in range(2):
        np.testing.assert_array_equal(
            np.hstack(list(file.blocks())), decode.read(PLAYERS / name)[0]
        )


def test_a_device_is_refused():
    with pytest.raises(MsdmError, match="not a file or a pipe"):
        decode.probe(Path(os.devnull))


def test_opposite_phase_is_not_silence(tmp_path):
    path = write(tmp_path / "a.wav", [tone(440), -tone(440)], subtype="FLOAT")
    np.testing.assert_allclose(decode.read_mono(path, 22_050), tone(440), atol=1e-7)


@given(st.lists(st.floats(-1, 1, width=32), min_size=1, max_size=6))
def test_a_downmix_keeps_the_sound_however_it_is_panned(gains):
    audio = np.outer(gains, tone(440, 0.01)).astype("f")
    assert arrays.downmix(audio).std() >= audio.std() / (2.01 * len(gains)) - 1e-9
    unrelated = np.stack([gain * tone(100 * (n + 1), 0.1) for n, gain in enumerate(gains)])
    np.testing.assert_allclose(arrays.downmix(unrelated), unrelated.mean(axis=0), atol=1e-9)


def test_only_clutter_is_passed_over(tmp_path):
    songs = [".38 Band/a.wav", "...And Justice/.5.wav", ".hack.wav"]
    clutter = [".git/a.wav", "._a.wav", ".DS_Store", "__MACOSX/a.wav", ".a.wav.partial", "@eaDir/a"]
    for name in songs + clutter:
        files.write_text(tmp_path / name, "")
    found = {path for _, paths in files.walk(tmp_path) for path in paths}
    assert found == {tmp_path / name for name in songs}
