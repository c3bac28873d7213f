"""The one evaluator of a small model: its responses, its states, its spectrum, and its change from a smaller one."""
