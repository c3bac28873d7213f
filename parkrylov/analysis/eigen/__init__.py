"""Poles, zeros and mode shapes of full and reduced models, and which poles grow."""
