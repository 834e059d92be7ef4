"""The tags that stems take over from their song, and how each format stores them."""

from collections.abc import Mapping

# By libsndfile's names, each with its ID3v2.3 frame.
_FRAMES = {
    "title": b"TIT2",
    "comment": b"COMM",
    "artist": b"TPE1",
    "album": b"TALB",
    "date": b"TYER",
    "genre": b"TCON",
    "tracknumber": b"TRCK",
}
_LONGEST = 250  # characters; libsndfile has little room for a header


def inherited(song: Mapping[str, str]) -> dict[str, str]:
    """From a song's tags under FFmpeg's names, those that libraries are sorted by."""
    kept = {name: song.get(name) for name in ("album", "date", "genre")}
    kept |= {"artist": song.get("artist") or song.get("album_artist")}
    kept |= {"tracknumber": song.get("track")}
    return {name: text[:_LONGEST] for name, text in kept.items() if text}


def id3(tags: Mapping[str, str]) -> bytes:
    """What goes in front of an MP3. libsndfile's own tags garble all but ASCII."""
    body = b""
    for name, text in tags.items():
        encoding, codec = (b"\0", "ascii") if text.isascii() else (b"\1", "utf-16")
        preamble = b"eng" + "\0".encode(codec) if name == "comment" else b""
        content = encoding + preamble + text.encode(codec)
        body += _FRAMES[name] + len(content).to_bytes(4) + bytes(2) + content
    return b"ID3\3\0\0" + bytes(len(body) >> shift & 0x7F for shift in (21, 14, 7, 0)) + body
