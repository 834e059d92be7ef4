"""Decoding every kind of file, cutting and joining streams, and writing."""

import struct

import av
import numpy as np
import pytest
import soundfile
from helpers import tone, write
from hypothesis import given
from hypothesis import strategies as st

from msdm_jax import MsdmError
from msdm_jax.audio import decode, encode, stream

STEREO = np.stack([tone(440, rate=48_000), tone(1000, rate=48_000)])


def assert_stereo_tones(path):
    audio, rate = decode.read(path)
    assert rate == 48_000
    assert abs(audio.shape[1] / rate - 0.5) < 0.1
    peaks = np.abs(np.fft.rfft(audio)).argmax(axis=1) * rate / audio.shape[1]
    np.testing.assert_allclose(peaks, [440, 1000], atol=3)
    np.testing.assert_allclose(audio.std(axis=1), STEREO.std(axis=1), rtol=0.15)
    return audio


@pytest.mark.parametrize(
    "kind",
    [
        *(f"WAV {width}" for width in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "DOUBLE", "ULAW")),
        *("WAVEX FLOAT", "RF64 PCM_24", "FLAC PCM_16", "AIFF PCM_16"),
        *("OGG VORBIS", "OGG OPUS", "MP3 MPEG_LAYER_III"),
    ],
)
def test_formats_are_known_by_content_and_keep_their_length(tmp_path, kind):
    container, subtype = kind.split()
    path = write(tmp_path / "a: b.m4a", STEREO, 48_000, format=container, subtype=subtype)
    assert assert_stereo_tones(path).shape == STEREO.shape


@pytest.mark.parametrize("kind", ["WAV PCM_16", "WAV FLOAT", "FLAC PCM_24", "AIFF PCM_32"])
def test_lossless_files_give_libsndfiles_samples(tmp_path, kind):
    container, subtype = kind.split()
    noise = np.random.default_rng(0).uniform(-1, 1, (2, 150_001))
    path = write(tmp_path / "a", noise, format=container, subtype=subtype)
    np.testing.assert_array_equal(decode.read(path)[0].T, soundfile.read(path, dtype="float32")[0])


def mux(path, codec, video=False):
    with av.open(str(path), "w") as container:
        container.metadata["title"] = "caf?"
        streams = []
        if video:
            picture = container.add_stream("mpeg4", 25, width=16, height=16)
            streams.append((picture, av.VideoFrame(16, 16, "yuv420p")))
        if codec:
            frame = av.AudioFrame.from_ndarray(STEREO, "fltp", "stereo")
            frame.rate, frame.pts = 48_000, 0
            streams.append(
                (container.add_stream(codec, 48_000, layout="stereo", bit_rate=128_000), frame)
            )
        for output, frame in streams:
            container.mux([*output.encode(frame), *output.encode()])
    return path


@pytest.mark.parametrize(
    ("name", "codec", "video"),
    [
        ("a.m4a", "aac", False),
        ("a.m4a", "alac", False),
        ("a.wma", "wmav2", False),
        ("a.mp4", "aac", True),
        ("a.mkv", "flac", True),
    ],
)
def test_containers_and_video(tmp_path, name, codec, video):
    assert_stereo_tones(mux(tmp_path / name, codec, video))


def test_a_tag_that_is_not_utf8(tmp_path):
    mux(tmp_path / "a.mka", "flac")
    (tmp_path / "a.mka").write_bytes((tmp_path / "a.mka").read_bytes().replace(b"caf?", b"caf\xe9"))
    assert_stereo_tones(tmp_path / "a.mka")


@pytest.mark.parametrize("size", [b"\xff" * 4, bytes(4)])
def test_a_wav_whose_header_was_never_finished(tmp_path, size):
    content = bytearray(write(tmp_path / "a.wav", STEREO, 48_000).read_bytes())
    content[4:8] = content[40:44] = size
    (tmp_path / "a.wav").write_bytes(content)
    assert assert_stereo_tones(tmp_path / "a.wav").shape == STEREO.shape


def endless_flac(path):
    content = bytearray(write(path, tone(440), format="FLAC").read_bytes())
    content[22:26] = struct.pack(">I", 22_050 * 3600 * 20)
    path.write_bytes(content)


def playlist(path):
    write(path.with_name("other.wav"), tone(440))
    path.write_text("ffconcat version 1.0\nfile other.wav\n")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("<html>Not found</html>"), "not audio"),
        (lambda path: write(path, np.zeros(0)), "no audio samples"),
        (lambda path: write(path, [0, np.nan], subtype="FLOAT"), "NaN"),
        (lambda path: write(path, tone(440), 1), "sample rate 1 Hz"),
        (lambda path: write(path, np.zeros((100, 9))), "100 channels"),
        (lambda path: mux(path.with_suffix(".mp4"), None, True).rename(path), "no audio stream"),
        (endless_flac, "20.0 hours"),
        (playlist, "not audio|cannot be read"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, monkeypatch, make, cause):
    monkeypatch.chdir(tmp_path)
    make(tmp_path / "bad.wav")
    with pytest.raises(MsdmError, match=rf"bad\.wav: .*({cause})"):
        decode.read(tmp_path / "bad.wav")


@given(
    st.lists(st.integers(0, 50), min_size=1, max_size=6).filter(sum),
    st.integers(1, 40),
    st.floats(0, 0.5),
)
def test_crossfade_inverts_windows_however_the_stream_arrives(sizes, size, share):
    signal = np.arange(sum(sizes), dtype="f")
    overlap = int(size * share)
    windows = list(stream.windows(np.split(signal, np.cumsum(sizes)), size, overlap))
    assert all(len(window) == size for window in windows[:-1])
    np.testing.assert_array_equal(np.concatenate(list(stream.crossfade(windows, overlap))), signal)


def test_a_join_between_pieces_that_disagree_is_smooth():
    joined = np.concatenate(list(stream.crossfade([np.zeros(400), np.ones(400)], 100)))
    assert (len(joined), joined[0], joined[-1]) == (700, 0, 1)
    assert np.abs(np.diff(joined)).max() < 0.02


def test_the_level_ignores_pauses():
    measure = stream.measure([tone(440, 1), np.zeros(220_500, "f")], 22_050)
    assert measure.level == pytest.approx(0.1 / 2**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("form", "tolerance"),
    [("wav", 1e-7), ("wav16", 1e-4), ("wav24", 1e-6), ("flac", 1e-6), ("mp3", 0.05)],
)
def test_one_common_gain_keeps_stems_from_clipping(tmp_path, form, tolerance):
    stems = np.stack([20 * STEREO, STEREO, 0 * STEREO]) * np.hanning(24_000).astype("f")
    blocks = np.array_split(stems, 3, axis=-1)
    shape = encode.Shape(48_000, 2, 24_000)
    paths, gain = encode.write_stems(tmp_path, "abc", blocks, shape, form, ["a"])
    assert gain == pytest.approx(1 if form == "wav" else 0.5, rel=0.06)
    written = [soundfile.read(path)[0].T for path in paths.values()]
    np.testing.assert_allclose(written, gain * stems, atol=tolerance)
    assert [encode.read_tag(path) for path in sorted(tmp_path.iterdir())] == [encode.GIVEN, "", ""]
