"""The score that a new song follows.

Its tempo, meter and chords are those that were asked for. Any others are estimated from the given
stems, or else drawn from the seed.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.errors import MsdmError
from msdm_jax.songs.music import charts
from msdm_jax.songs.music.chords import NO_CHORD, NOTES
from msdm_jax.songs.music.score import BAR, Score

Stems = Mapping[str, Float[np.ndarray, " time"]]
Times = Float[np.ndarray, " beat"]

MIN_TEMPO = 40
MAX_TEMPO = 240
MIN_METER = 2
MAX_METER = 12
_DRAWN_TEMPOS = 84, 140  # the range that a tempo is drawn from
_SUMMARY_BARS = 16  # A summary shows no more chords than this.
_LEAD_IN = 0.25  # seconds of silence, beyond which the first beat need not be at 0 s
_SINGERS = {"vocals", "vocal", "voice"}
# The triads on a major key's first six degrees: semitones above the tonic, and quality.
_TRIADS = ((0, ""), (2, "m"), (4, "m"), (5, ""), (7, ""), (9, "m"))
_PROGRESSIONS = ("1564", "6415", "1645", "1415", "2511", "4156", "1346", "6545", "1254", "6251")


class Controls(NamedTuple):
    """The tempo, chords and meter that were asked for. Any of them may be missing."""

    tempo: float | None = None
    chords: Sequence[str] = ()  # one item a bar, with spaces between chords that share it
    meter: int | None = None  # beats a bar

    @classmethod
    def checked(
        cls,
        tempo: float | None = None,
        chords: str | Sequence[str] | None = None,
        meter: int | None = None,
    ) -> "Controls":
        """Returns the controls for what a user typed, or raises an `MsdmError`."""
        if tempo is not None and not (_is_number(tempo) and MIN_TEMPO <= tempo <= MAX_TEMPO):
            limits = f"{MIN_TEMPO} to {MAX_TEMPO} beats a minute"
            raise MsdmError(f"tempo: must be from {limits}, not {tempo!r}")
        meters = range(MIN_METER, MAX_METER + 1)
        if meter is not None and not (_is_number(meter) and meter in meters):
            raise MsdmError(f"meter: must be {MIN_METER} to {MAX_METER} beats a bar, not {meter!r}")
        try:
            bars = () if chords is None else charts.read_chart(chords)
        except MsdmError as error:
            raise MsdmError(f"chords: {error}") from error
        return cls(tempo, bars, None if meter is None else int(meter))


class Plan(NamedTuple):
    """A song's score, and a line that tells the user what it is."""

    score: Score
    summary: str


@dataclasses.dataclass
class _Outline:
    """A song's grid and chords, and where those that were not asked for came from."""

    beats: Times  # from a bar line at or before 0 s
    meter: int
    bars: Sequence[str]  # the chords of each; they repeat
    origins: dict[str, str]  # "drawn", "heard" or "guessed", by the name of the control
    first_bar: int = 0  # the bar with which the chords begin


class _Recording(NamedTuple):
    """The given stems, as their analysis needs them."""

    mixture: Float[np.ndarray, " time"]
    pitched: Float[np.ndarray, " time"]  # the mixture without its drums
    rate: int
    start: float  # the seconds of silence before it sounds
    instruments: set[str]  # the audible stems, except for singers

    @property
    def seconds(self) -> float:
        return len(self.mixture) / self.rate


def plan(
    controls: Controls,
    seed: int,
    song: int,
    seconds: float,
    given: Stems | None = None,
    rate: int = 0,
) -> Plan:
    """Plans a song of `seconds`, of which the `given` stems may be only the start."""
    # Both are always drawn, so that asking for one does not change the other.
    rng = np.random.default_rng([seed, song])
    drawn_tempo = float(rng.integers(*_DRAWN_TEMPOS))
    drawn_chords = _draw_chords(rng)
    outline = _Outline(
        beats=np.arange(2) * 60 / (controls.tempo or drawn_tempo),
        meter=controls.meter or BAR,
        bars=controls.chords or drawn_chords,
        origins={"tempo": "drawn", "chords": "drawn"},
    )
    if given and any(stem.any() for stem in given.values()):
        _listen(outline, controls, given, rate, seconds)
    return Plan(_score(outline, seconds), _summary(outline, controls))


def _listen(outline: _Outline, controls: Controls, given: Stems, rate: int, seconds: float) -> None:
    """Fits the outline to the given stems. What they leave in doubt is marked as guessed."""
    from msdm_jax.songs.music import hearing  # librosa is slow to import.

    mixture = np.sum(list(given.values()), axis=0)
    audible = {name.lower() for name, stem in given.items() if stem.std() > mixture.std() / 30}
    recording = _Recording(
        mixture=mixture,
        pitched=mixture - given.get("drums", 0),
        rate=rate,
        start=hearing.find_start(mixture, rate),
        instruments=audible - _SINGERS,
    )
    if not controls.tempo or (recording.instruments and recording.start > _LEAD_IN):
        _fit_pulse(outline, controls, recording)
    elif recording.instruments and not controls.meter:
        grid = _extend(outline.beats, recording.seconds, BAR)
        outline.meter = hearing.find_meter(mixture, rate, grid, grid)
        outline.origins["meter"] = "heard"
    _fit_chords(outline, controls, recording, seconds)


def _fit_pulse(outline: _Outline, controls: Controls, recording: _Recording) -> None:
    """Takes the beats and meter from the recording, unless another tempo was asked for."""
    from msdm_jax.songs.music import hearing  # librosa is slow to import.

    beats, meter = hearing.find_pulse(recording.mixture, recording.rate, controls.meter)
    if len(beats) == 0:
        return
    if controls.tempo and abs(_tempo(beats) / controls.tempo - 1) >= 0.02:
        return

    if recording.pitched.any():
        chroma = hearing.beat_chroma(recording.pitched, recording.rate, beats)
        downbeat = hearing.find_downbeat(chroma, meter)
    else:
        downbeat = int(np.abs(beats - recording.start).argmin())
    outline.beats = _from_bar_line(beats, downbeat, meter)
    outline.meter = meter
    origin = "heard" if recording.instruments else "guessed"
    outline.origins |= {"tempo": origin, "meter": origin}


def _fit_chords(
    outline: _Outline, controls: Controls, recording: _Recording, seconds: float
) -> None:
    """Finds the bar where the chords begin, and estimates them if none were asked for."""
    from msdm_jax.songs.music import hearing  # librosa is slow to import.

    meter = outline.meter
    beats = _extend(outline.beats, recording.seconds, meter)
    # Chords begin with the first bar that is mostly played, after any silence or upbeat.
    bar_middles = (beats[:-meter:meter] + beats[meter::meter]) / 2
    first = int(np.searchsorted(bar_middles, recording.start))
    outline.first_bar = first
    if controls.chords or not recording.pitched.any():
        return

    chroma = hearing.beat_chroma(recording.pitched, recording.rate, beats)
    bars = hearing.find_chords(chroma, meter)
    if seconds > recording.seconds + 0.1:
        # The song goes on beyond the recording, so its whole bars repeat.
        stop = np.searchsorted(bar_middles, recording.seconds)
        outline.bars = bars[first:stop] or bars
    else:
        outline.bars = bars[first:] + bars[:first]

    harmonic_instruments = recording.instruments - {"drums", "bass"}
    if harmonic_instruments and hearing.plays_chords(recording.pitched, recording.rate):
        outline.origins["chords"] = "heard"
    else:
        outline.origins["chords"] = "guessed"


def _score(outline: _Outline, seconds: float) -> Score:
    """Writes out the outline's beats and chords, for a song of `seconds`."""
    meter = outline.meter
    times = _extend(outline.beats, seconds, meter).tolist()
    beats = [(time, index % meter + 1) for index, time in enumerate(times)]
    chords = []
    for bar, downbeat in enumerate(range(0, len(times) - meter, meter)):
        names = outline.bars[(bar - outline.first_bar) % len(outline.bars)]
        chords += charts.spans(names, times[downbeat : downbeat + meter + 1])
    return Score(beats, chords)


def _summary(outline: _Outline, controls: Controls) -> str:
    """Returns a line such as `tempo 120, chords "Am F" (drawn)`."""
    bars = outline.bars
    if not controls.chords:
        bars = [bar for bar in bars if bar != NO_CHORD]
    chart = charts.write_chart(bars[:_SUMMARY_BARS])
    if len(bars) > _SUMMARY_BARS:
        chart += " ..."

    values = {"tempo": f"{controls.tempo or _tempo(outline.beats):.4g}"}
    if controls.meter or outline.meter != BAR:
        values["meter"] = str(outline.meter)
    values["chords"] = f'"{chart}"'

    parts = []
    guessed_flags = []
    for name, value in values.items():
        if getattr(controls, name):
            parts.append(f"{name} {value}")
            continue
        origin = outline.origins[name]
        parts.append(f"{name} {value} ({origin})")
        if origin == "guessed":
            guessed_flags.append(f"--{name}")

    summary = ", ".join(parts)
    if guessed_flags:
        summary += f"; to replace a guess, give {' or '.join(guessed_flags)}"
    return summary


def _is_number(value: object) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"  # type: ignore[arg-type]


def _tempo(beats: Times) -> float:
    """Returns the median tempo, in beats a minute."""
    return float(60 / np.median(np.diff(beats)))


def _draw_chords(rng: np.random.Generator) -> list[str]:
    """Returns a common progression of four bars, in a random major key."""
    key = rng.integers(12)
    progression = _PROGRESSIONS[rng.integers(len(_PROGRESSIONS))]
    triads = [_TRIADS[int(degree) - 1] for degree in progression]
    return [NOTES[(key + root) % 12] + quality for root, quality in triads]


def _from_bar_line(beats: Times, downbeat: int, meter: int) -> Times:
    """Returns the beats from the last bar line at or before 0 s."""
    earlier_bar = beats[0] - (beats[1] - beats[0]) * np.arange(meter, 0, -1)
    beats = np.concatenate([earlier_bar, beats])[downbeat % meter :]
    early_bar_lines = int(np.sum(beats[::meter] <= 0))
    return beats[meter * max(0, early_bar_lines - 1) :]


def _extend(beats: Times, seconds: float, meter: int) -> Times:
    """Continues the beats at the last beat's pace, to two bars beyond `seconds`."""
    period = beats[-1] - beats[-2]
    more = np.arange(1, (seconds - beats[-1]) / period + 2 * meter)
    return np.concatenate([beats, beats[-1] + period * more])
