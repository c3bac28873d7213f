"""How far a basis is from its tolerance, judged from small matrices."""
