"""What a reduction needs to know of a small model: its spectrum, responses and states, and their changes."""
