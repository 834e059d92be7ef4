"""Decoding with libsndfile, which is quick and gives exact lengths."""

import os
import re
from collections.abc import Generator
from typing import IO

import soundfile

from msdm_jax.audio import ffmpeg
from msdm_jax.audio.source import BLOCK, Block, Complain, Header, cut_short

MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"OggS", b"caff", b".snd")

# Vorbis puts the centre second and the LFE last. These give the order of WAV and FLAC.
_FROM_VORBIS = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}
# How libsndfile logs the size of the samples in WAV, AIFF, AU, W64 and RF64, when it is wrong.
_WRONG_SIZE = re.compile(r"(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)")


def header(raw: IO[bytes]) -> Header | None:
    """None where FFmpeg does better: Opus, odd codecs, and headers that give no length."""
    raw.seek(0)
    if raw.read(4) not in MAGIC:
        return None
    try:
        with _open(raw) as file:
            if 0 < file.frames < 1 << 62 and not file.subtype.startswith(("OPUS", "MPEG")):
                return Header(file.samplerate, file.channels, file.frames, plain=True)
    except soundfile.SoundFileError:
        pass
    return None


def blocks(raw: IO[bytes], complain: Complain) -> Generator[Block, None, None]:
    frames = 0
    try:
        with _open(raw) as file:
            order = _FROM_VORBIS.get(file.channels) if file.subtype == "VORBIS" else None
            while len(block := file.read(BLOCK, "float32", always_2d=True)):
                frames += len(block)
                yield block.T[order] if order else block.T
            if frames < (promised := _promised(file)):
                complain(cut_short(frames / file.samplerate, promised / file.samplerate))
    except soundfile.SoundFileError:
        # libsndfile stops at damage in FLAC, so FFmpeg takes over from there.
        for block in ffmpeg.blocks(raw, None, complain):
            if frames < block.shape[1]:
                yield block[:, frames:]
            frames = max(0, frames - block.shape[1])
        complain("damaged, so parts of it may be wrong or missing")


def _open(raw: IO[bytes]) -> soundfile.SoundFile:
    """It gets a descriptor of its own, since it closes the one that it fails to read."""
    raw.seek(0)
    return soundfile.SoundFile(os.dup(raw.fileno()))


def _promised(file: soundfile.SoundFile) -> int:
    """The frames that the header announces. Ogg has no such header."""
    if file.format == "OGG":
        return 0
    if sizes := _WRONG_SIZE.search(file.extra_info):
        said, found = map(int, sizes.groups())
        # A program that writes to a pipe leaves a size near the largest that fits.
        unknown = any(0.99 < said / 2**bits < 1.001 for bits in (31, 32, 63, 64))
        if found and not unknown:
            return file.frames * said // found
    return file.frames
