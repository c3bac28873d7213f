"""Reading and writing: a file for each format, and `load` and `save` to choose among them."""
