"""Beats and chords: as musicians write them, as MIDI and audio imply them, and as network cues."""
