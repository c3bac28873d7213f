"""Generated models of any size. Each rank makes its own rows, and the result does not depend on their number."""
