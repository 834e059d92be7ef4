"""From folders of stems or MIDI, through a TFDS store, to training batches."""
