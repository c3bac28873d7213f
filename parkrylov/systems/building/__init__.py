"""Making a distributed system from the matrices that a caller gave."""
