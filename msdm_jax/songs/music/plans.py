"""The score that a new song follows: what was asked for, else what is heard, else what is drawn."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.errors import MsdmError
from msdm_jax.songs.music import charts
from msdm_jax.songs.music.chords import NO_CHORD, NOTES
from msdm_jax.songs.music.score import BAR, Score

MIN_TEMPO, MAX_TEMPO = 40, 240
MIN_METER, MAX_METER = 2, 12
_TEMPOS = 84, 140  # the range that is drawn from
_SHOWN = 16  # bars
_LEAD_IN = 0.25  # seconds of silence, beyond which the first beat need not be at 0 s
_SINGERS = ("vocals", "vocal", "voice")
_DEGREES = ((0, ""), (2, "m"), (4, "m"), (5, ""), (7, ""), (9, "m"))  # of a major key
_PROGRESSIONS = ("1564", "6415", "1645", "1415", "2511", "4156", "1346", "6545", "1254", "6251")


class Controls(NamedTuple):
    """What was asked for. Any of it may be missing."""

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
        if tempo is not None and not (_is_number(tempo) and MIN_TEMPO <= tempo <= MAX_TEMPO):
            limits = f"{MIN_TEMPO} to {MAX_TEMPO} beats a minute"
            raise MsdmError(f"tempo: must be from {limits}, not {tempo!r}")
        if meter is not None and not (
            _is_number(meter) and meter in range(MIN_METER, MAX_METER + 1)
        ):
            raise MsdmError(f"meter: must be {MIN_METER} to {MAX_METER} beats a bar, not {meter!r}")
        try:
            return cls(
                tempo, () if chords is None else charts.read_chart(chords), meter and int(meter)
            )
        except MsdmError as error:
            raise MsdmError(f"chords: {error}") from error


class Plan(NamedTuple):
    score: Score
    summary: str


@dataclasses.dataclass
class _Outline:
    """A song's grid and chords, and where those that were not asked for came from."""

    beats: np.ndarray  # from a bar line at or before 0 s
    meter: int
    bars: Sequence[str]  # the chords of each; they repeat
    first: int = 0  # the bar with which they begin
    origins: dict[str, str] = dataclasses.field(default_factory=dict)


def plan(
    controls: Controls,
    seed: int,
    song: int,
    seconds: float,
    given: Mapping[str, Float[np.ndarray, " time"]] | None = None,
    rate: int = 0,
) -> Plan:
    """Plans a song of `seconds`, of which the `given` stems may be only the start."""
    rng = np.random.default_rng([seed, song])
    tempo, chords = float(rng.integers(*_TEMPOS)), _draw_chords(rng)
    beats = np.arange(2) * 60 / (controls.tempo or tempo)
    outline = _Outline(beats, controls.meter or BAR, controls.chords or chords)
    outline.origins = {"tempo": "drawn", "chords": "drawn"}
    if given and any(stem.any() for stem in given.values()):
        _listen(outline, controls, given, rate, seconds)
    meter, bars = outline.meter, outline.bars
    beats = _until(outline.beats, seconds, meter).tolist()
    spans = [
        span
        for bar, line in enumerate(range(0, len(beats) - meter, meter))
        for span in charts.spans(
            bars[(bar - outline.first) % len(bars)], beats[line : line + meter + 1]
        )
    ]
    score = Score([(time, count % meter + 1) for count, time in enumerate(beats)], spans)
    return Plan(score, _summary(outline, controls))


def _listen(
    outline: _Outline,
    controls: Controls,
    given: Mapping[str, Float[np.ndarray, " time"]],
    rate: int,
    seconds: float,
) -> None:
    """Fits the outline to the given stems. What they leave in doubt is marked as guessed."""
    from msdm_jax.songs.music import hearing  # librosa is slow to import

    whole = np.sum(list(given.values()), axis=0)
    pitched, start = whole - given.get("drums", 0), hearing.find_start(whole, rate)
    sounding = {name.lower() for name, stem in given.items() if stem.std() > whole.std() / 30}
    players = sounding - set(_SINGERS)
    if not controls.tempo or (players and start > _LEAD_IN):
        found, meter = hearing.find_pulse(whole, rate, controls.meter)
        if len(found) and (not controls.tempo or abs(_tempo(found) / controls.tempo - 1) < 0.02):
            downbeat = int(np.abs(found - start).argmin())
            if pitched.any():
                downbeat = hearing.find_downbeat(hearing.pitch_classes(pitched, rate, found), meter)
            outline.beats, outline.meter = _from_bar(found, downbeat, meter), meter
            origin = "heard" if players else "guessed"
            outline.origins |= {"tempo": origin, "meter": origin}
    elif players and not controls.meter:
        grid = _until(outline.beats, len(whole) / rate, BAR)
        outline.meter = hearing.find_meter(whole, rate, grid, grid)
        outline.origins["meter"] = "heard"
    beats, meter = _until(outline.beats, len(whole) / rate, outline.meter), outline.meter
    # Chords begin with the first bar that is mostly played, after any silence or upbeat.
    middles = (beats[:-meter:meter] + beats[meter::meter]) / 2
    outline.first = int(np.searchsorted(middles, start))
    if pitched.any() and not controls.chords:
        heard = hearing.find_chords(hearing.pitch_classes(pitched, rate, beats), meter)
        if seconds > len(whole) / rate + 0.1:  # Whole bars repeat, for as long as the song goes on.
            heard = heard[outline.first : np.searchsorted(middles, len(whole) / rate)] or heard
        else:
            heard = heard[outline.first :] + heard[: outline.first]
        sure = players - {"drums", "bass"} and hearing.plays_chords(pitched, rate)
        outline.bars, outline.origins["chords"] = heard, "heard" if sure else "guessed"


def _summary(outline: _Outline, controls: Controls) -> str:
    bars = [bar for bar in outline.bars if controls.chords or bar != NO_CHORD]
    values = {
        "tempo": f"{controls.tempo or _tempo(outline.beats):.4g}",
        **({"meter": str(outline.meter)} if controls.meter or outline.meter != BAR else {}),
        "chords": f'"{charts.write_chart(bars[:_SHOWN])}{" ..." * (len(bars) > _SHOWN)}"',
    }
    origins = {key: outline.origins[key] for key in values if not getattr(controls, key)}
    parts = [f"{k} {v} ({origins[k]})" if k in origins else f"{k} {v}" for k, v in values.items()]
    flags = [f"--{key}" for key, origin in origins.items() if origin == "guessed"]
    advice = f"; to replace a guess, give {' or '.join(flags)}" if flags else ""
    return ", ".join(parts) + advice


def _is_number(value: object) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"  # type: ignore[arg-type]


def _tempo(beats: np.ndarray) -> float:
    return float(60 / np.median(np.diff(beats)))


def _draw_chords(rng: np.random.Generator) -> list[str]:
    key, degrees = rng.integers(12), _PROGRESSIONS[rng.integers(len(_PROGRESSIONS))]
    triads = [_DEGREES[int(degree) - 1] for degree in degrees]
    return [NOTES[(key + root) % 12] + quality for root, quality in triads]


def _from_bar(beats: np.ndarray, downbeat: int, meter: int) -> np.ndarray:
    """Returns the beats from the last bar line at or before 0 s."""
    earlier = beats[0] - (beats[1] - beats[0]) * np.arange(meter, 0, -1)
    beats = np.concatenate([earlier, beats])[downbeat % meter :]
    return beats[meter * max(0, int(np.sum(beats[::meter] <= 0)) - 1) :]


def _until(beats: np.ndarray, seconds: float, meter: int) -> np.ndarray:
    """Continues the beats at the last beat's pace, to two bars beyond `seconds`."""
    period = beats[-1] - beats[-2]
    more = np.arange(1, (seconds - beats[-1]) / period + 2 * meter)
    return np.concatenate([beats, beats[-1] + period * more])
