"""Files that hold matrices, a module for each format, and the maps that label their rows."""
