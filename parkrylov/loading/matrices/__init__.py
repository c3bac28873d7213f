"""Finding a model's matrices in its files, and bringing them into one storage and numbering."""
