"""What a response in time is made of: its inputs, its steps, and the checks of its peaks and its band."""
