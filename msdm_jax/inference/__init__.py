"""From the sampler, which knows one chunk, to audio of any length, rate and level."""
