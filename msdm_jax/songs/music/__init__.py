"""Beats, chords and timbres: as people write them, as MIDI and audio imply them, and as cues."""
