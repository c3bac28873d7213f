"""Where a model meets its surroundings: inputs, outputs, loads and supports."""
