"""The ways in which a basis grows."""
