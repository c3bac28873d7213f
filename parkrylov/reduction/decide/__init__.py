"""The decisions on how far to grow a basis at one shift, and where to go on."""
