"""A file's sound is whole and in time, or the file is refused."""

import struct

import av
import numpy as np
import pytest
from helpers import tone, write

from msdm_jax import MsdmError
from msdm_jax.audio import decode
from msdm_jax.inference import arguments

RATE = 48_000
NOISE = np.random.default_rng(0).normal(0, 0.1, (2, 3 * RATE)).astype("f")
NO_HEADER = {"write_xing": "0", "id3v2_version": "0"}
KINDS = {  # FFmpeg's codec and options, or nothing for libsndfile
    "a.wav": (),
    "a.aiff": (),
    "a.flac": (),
    "a.ogg": (),
    "vbr.mp3": (),
    "a.opus": ("libopus", {}),
    "a.mp3": ("mp3", {}),
    "bare.mp3": ("mp3", NO_HEADER),
    "a.aac": ("aac", {}),
    "a.m4a": ("aac", {"movflags": "faststart"}),
    "a.ac3": ("ac3", {}),
    "a.mka": ("flac", {}),
    "a.wv": ("wavpack", {}),
}
PCM = ("a.wav", "a.aiff")
ID3V1 = b"TAG" + b"A title".ljust(125, b"\0")
ID3V2 = b"ID3\4\0\0\0\0\0\x14" + bytes(20)


def encode(path, codec, options, audio=NOISE, rate=RATE, pause=0):
    """Returns the bytes of the audio, whose timestamps skip `pause` samples halfway."""
    layout = ("mono", "stereo")[len(audio) - 1]
    with av.open(str(path), "w", options=options) as container:
        track = container.add_stream(codec, rate, layout=layout)
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(audio), "fltp", layout)
        frame.rate = rate
        frame.pts = 0
        packets = [*track.encode(frame), *track.encode()]
        for packet in packets[len(packets) // 2 :]:
            if packet.pts is not None:
                packet.pts = packet.dts = packet.pts + pause
        container.mux(packets)
    return path.read_bytes()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """The bytes of `NOISE` in each kind of file."""
    folder = tmp_path_factory.mktemp("clean")
    for name, encoder in KINDS.items():
        if encoder:
            encode(folder / name, *encoder)
        else:
            write(folder / name, NOISE, RATE)
    return {name: (folder / name).read_bytes() for name in KINDS}


@pytest.fixture
def read(tmp_path, capfd):
    """Decodes bytes, and checks that nothing was printed."""

    def decoded(content):
        (tmp_path / "song").write_bytes(content)
        audio, _ = decode.read(tmp_path / "song")
        assert not capfd.readouterr().err
        return audio

    return decoded


def refused():
    return pytest.raises(MsdmError, match=r"song: .*damaged")


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_file_that_has_lost_bytes_is_refused(clean, read, name, share):
    content = clean[name]
    at = int(share * len(content)) + 101  # A bare stream cannot show a cut between two frames.
    with refused():
        read(content[:at])
    with refused():
        read(content[:at] + content[at + 1001 :])
    if name not in PCM:  # There, zeros are samples like any others.
        with refused():
            read(content[:at] + bytes(1001) + content[at + 1001 :])


@pytest.mark.parametrize("name", ["a.ogg", "a.opus", "a.flac", "a.ac3", "a.wv"])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.999])
def test_a_flipped_bit_is_found_where_there_are_checksums(clean, read, name, share):
    content = bytearray(clean[name])
    content[int(share * len(content))] ^= 1
    with refused():
        read(content)


@pytest.mark.parametrize("name", ["a.ogg", "a.opus"])
def test_any_ogg_page_that_is_missing_before_more_sound_is_found(clean, read, name):
    pages = clean[name].split(b"OggS")
    for lost in range(1, len(pages)):
        with refused():
            read(b"OggS".join(pages[:lost] + pages[lost + 1 :]) + clean["a.ogg"])


@pytest.mark.parametrize("name", ["a.ogg", "a.opus"])
def test_a_live_recording_need_not_mark_its_last_ogg_page(clean, read, name):
    so_far, _, last_page = clean[name].rpartition(b"OggS")
    _, _, page = so_far.rpartition(b"OggS")
    (granule,) = struct.unpack_from("<q", page, 2)  # the samples up to the end of this page
    audio = read(so_far)
    assert audio.shape[1] == pytest.approx(granule, abs=312)  # Opus counts its lead-in too.
    np.testing.assert_array_equal(audio, read(clean[name])[:, : audio.shape[1]])
    for size in (4, 100):
        with refused():
            read(so_far + (b"OggS" + last_page)[:size])


def frames_of(path, content):
    path.write_bytes(content)
    with av.open(str(path)) as container:
        return [bytes(packet) for packet in container.demux() if packet.size]


@pytest.mark.parametrize("name", ["a.mp3", "vbr.mp3", "a.flac"])
@pytest.mark.parametrize("lost", [0, 9, -1])
def test_one_missing_frame_is_found_where_the_length_is_stated(tmp_path, clean, read, name, lost):
    frame = frames_of(tmp_path / name, clean[name])[lost]
    before, _, after = clean[name].rpartition(frame)
    with refused():
        read(before + after)


@pytest.mark.parametrize("name", ["a.mp3", "bare.mp3", "a.aac"])
def test_zeros_over_the_first_frames_are_found(clean, read, name):
    with refused():
        read(bytes(2001) + clean[name][2001:])


@pytest.mark.parametrize("suffix", ["wav", "aiff", "au"])
def test_a_cut_file_is_told_what_its_header_promises(tmp_path, read, suffix):
    content = write(tmp_path / f"a.{suffix}", NOISE, RATE).read_bytes()
    with pytest.raises(MsdmError, match="holds 2 s, but its header promises 3 s"):
        read(content[: -4 * RATE])


@pytest.mark.parametrize("suffix", ["wav", "aiff", "rf64", "w64", "caf"])
def test_sound_beyond_the_size_in_the_header_is_not_dropped(tmp_path, read, suffix):
    content = write(tmp_path / f"a.{suffix}", NOISE[:, :RATE], RATE).read_bytes()
    with pytest.raises(MsdmError, match="its header states 1 s, but about 1 s more follow"):
        read(content + content[-4 * RATE :])


def test_chunks_after_the_sound_are_no_damage(clean, read):
    chunk = b"iXML" + struct.pack("<I", 9000) + b"x" * 9000
    np.testing.assert_array_equal(read(clean["a.wav"] + chunk), read(clean["a.wav"]))


def ape_tag(picture):
    item = struct.pack("<II", len(picture), 2) + b"Cover Art (Front)\0" + picture
    start = b"APETAGEX" + struct.pack("<III", 2000, len(item) + 32, 1)
    return start + b"\0\0\0\xa0" + bytes(8) + item + start + b"\0\0\0\x80" + bytes(8)


@pytest.mark.parametrize("name", ["a.mp3", "bare.mp3", "a.aac", "a.ogg", "a.flac", "a.wav"])
def test_tags_and_padding_at_either_end_change_nothing(clean, read, name):
    picture = np.random.default_rng(0).bytes(70_000)
    expected = read(clean[name])
    for end in (ID3V1, ape_tag(picture) + ID3V1, bytes(3000), b"\n"):
        np.testing.assert_array_equal(read(ID3V2 + clean[name] + end), expected)


@pytest.mark.parametrize("name", ["bare.mp3", "a.aac"])
def test_the_capture_of_a_broadcast_is_read(tmp_path, clean, read, name):
    frames = frames_of(tmp_path / name, clean[name])
    expected = read(clean[name])
    tagged = [frame if number % 20 else ID3V2 + frame for number, frame in enumerate(frames)]
    np.testing.assert_array_equal(read(b"".join(tagged)), expected)
    without_ends = read(clean[name][100:-100])  # It begins and ends in the middle of a frame.
    assert without_ends.shape[1] == expected.shape[1] * (len(frames) - 2) / len(frames)


@pytest.mark.parametrize(
    ("name", "options"), [("a.mp3", {}), ("a.mp3", NO_HEADER), ("a.aac", {})], ids=str
)
@pytest.mark.parametrize("jingle_rate", [24_000, RATE])
def test_a_mono_jingle_and_a_stereo_song_are_both_whole(tmp_path, read, name, options, jingle_rate):
    codec = name[2:]
    mono = tone(440, 1, jingle_rate)[None]
    jingle = encode(tmp_path / name, codec, options, mono, jingle_rate)
    song = encode(tmp_path / name, codec, options, NOISE[:, :RATE])
    expected = read(song)
    jingle_length = read(jingle).shape[1] * RATE // jingle_rate
    joined = read(jingle + song)
    np.testing.assert_array_equal(joined[:, jingle_length:], expected)
    spectra = np.abs(np.fft.rfft(joined[:, :RATE]))
    assert spectra.argmax(axis=1).tolist() == [440, 440]


def test_a_broadcast_may_be_cut_but_may_have_no_hole(tmp_path, read):
    content = encode(tmp_path / "a.ts", "mp2", {})
    at = len(content) // 2
    np.testing.assert_array_equal(read(content[:at])[:, :RATE], read(content)[:, :RATE])
    with refused():
        read(content[:at] + bytes(1000) + content[at + 1000 :])


def test_a_broadcast_that_gains_channels_is_refused(tmp_path, read):
    mono = encode(tmp_path / "a.ts", "mp2", {}, NOISE[:1])
    stereo = encode(tmp_path / "a.ts", "mp2", {})
    with pytest.raises(MsdmError, match=r"changes from 1 channel.* to 2"):
        read(mono + stereo)


@pytest.mark.parametrize(("name", "codec"), [("a.webm", "libopus"), ("a.m4a", "aac")])
def test_a_pause_in_a_whole_file_is_silence(tmp_path, read, name, codec):
    expected = read(encode(tmp_path / name, codec, {}))
    paused = read(encode(tmp_path / name, codec, {}, pause=RATE))
    assert paused.shape[1] == pytest.approx(expected.shape[1] + RATE, abs=RATE // 500)
    assert not paused[:, int(1.6 * RATE) : int(2.4 * RATE)].any()
    np.testing.assert_array_equal(paused[:, -RATE:], expected[:, -RATE:])


@pytest.mark.parametrize(("scale", "spike"), [(1, 50), (1, 1e5), (1, 3e37), (2**15, 1e8)])
@pytest.mark.parametrize("length", [1, 300])
def test_a_spike_is_refused_in_a_file_and_in_an_array(tmp_path, scale, spike, length):
    audio = scale * NOISE
    audio[1, 2 * RATE : 2 * RATE + length] = -spike
    path = write(tmp_path / "a.wav", audio, RATE, subtype="FLOAT")
    for sound in (path, audio):
        with pytest.raises(MsdmError, match=r"reaches .* at 2\.00 s, where full scale is 1"):
            arguments.clip("mixture", sound, RATE)


def test_floats_may_have_the_scale_of_any_integers_and_no_more():
    one_hit = np.pad(NOISE[:, :4800], [(0, 0), (0, 60 * RATE)])
    click = np.eye(1, 3 * RATE, 100, "f") + NOISE / 1000
    for audio in (2**31 * NOISE, 2**15 * one_hit, 2**15 * NOISE[:, :100], click):
        np.testing.assert_array_equal(arguments.clip("mixture", audio, RATE).block, audio)
    with pytest.raises(MsdmError, match="mixture: reaches"):
        arguments.clip("mixture", 1e30 * NOISE, RATE)
