"""The linear algebra of a small dense model: its LU factorisations, first-order form, modes and response."""
