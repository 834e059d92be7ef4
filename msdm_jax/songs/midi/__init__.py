"""Training songs from MIDI files, rendered by FluidSynth."""
