"""HTDemucs through ONNX Runtime, to compare with. Its weights are for research and personal use."""

from pathlib import Path

import numpy as np
import scipy.fft
import scipy.signal
from jaxtyping import Float

from msdm_jax.audio.arrays import fit, resample

STEMS = ("drums", "bass", "other", "vocals")
RATE = 44_100

_SEGMENT, _SIZE, _HOP = 343_980, 4096, 1024
_FRAMES, _LEAD = -(-_SEGMENT // _HOP), 3 * _HOP // 2
_WINDOW = scipy.signal.get_window("hann", _SIZE).astype(np.float32)


class HTDemucs:
    """As Demucs runs by default: segments that overlap by a quarter, and one pass over each."""

    def __init__(self, path: Path) -> None:
        import onnxruntime

        self._session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])

    def separate(
        self, audio: Float[np.ndarray, "*channel time"], rate: int
    ) -> dict[str, np.ndarray]:
        given = np.atleast_2d(audio).astype(np.float32)
        stereo = resample(np.repeat(given, 2 // len(given), axis=0), rate, RATE)
        length, level = stereo.shape[1], stereo.mean(axis=0).std() + 1e-8
        total, weights = np.zeros((len(STEMS), 2, length), np.float32), np.zeros(length, np.float32)
        ramp = np.minimum(np.arange(1, _SEGMENT + 1), np.arange(_SEGMENT, 0, -1))
        for start in range(0, max(1, length - _SEGMENT // 4), 3 * _SEGMENT // 4):
            span, size = slice(start, start + _SEGMENT), min(_SEGMENT, length - start)
            total[..., span] += (ramp * self._run(fit(stereo[:, span], _SEGMENT) / level))[
                ..., :size
            ]
            weights[span] += ramp[:size]
        stems = [resample(stem * level / weights, RATE, rate, given.shape[1]) for stem in total]
        shaped = [stem if len(given) == 2 else stem.mean(axis=0) for stem in stems]
        return dict(zip(STEMS, shaped, strict=True))

    def _run(self, segment: Float[np.ndarray, "2 time"]) -> Float[np.ndarray, "stem 2 time"]:
        padded = np.pad(segment, ((0, 0), (_LEAD, _LEAD + -_SEGMENT % _HOP)), "reflect")
        frames = np.lib.stride_tricks.sliding_window_view(padded, _SIZE, axis=1)[:, ::_HOP]
        spectra = scipy.fft.rfft(frames * _WINDOW)[..., :-1].swapaxes(1, 2) / 64
        parts = np.stack([spectra.real, spectra.imag], axis=1).reshape(1, 4, -1, _FRAMES)
        inputs = {
            i.name: parts if len(i.shape) == 4 else segment[None]
            for i in self._session.get_inputs()
        }
        waves, parts = sorted(self._session.run(None, inputs), key=np.ndim)
        parts = parts.reshape(len(STEMS), 2, 2, -1, _FRAMES)
        frames = scipy.fft.irfft((parts[:, :, 0] + 1j * parts[:, :, 1]).swapaxes(2, 3), _SIZE)
        hops = (frames * _WINDOW * 64 / 1.5).reshape(len(STEMS), 2, _FRAMES, 4, _HOP)
        joined = np.zeros((len(STEMS), 2, _FRAMES + 3, _HOP), np.float32)
        for quarter in range(4):
            joined[:, :, quarter : quarter + _FRAMES] += hops[:, :, :, quarter]
        return waves[0] + joined.reshape(len(STEMS), 2, -1)[..., _LEAD : _LEAD + _SEGMENT]
