"""A reduced model as a SPICE subcircuit: its form, its accuracy, its passivity and its cards."""
