"""The ways in which a basis grows, and the decisions on where and how far."""
