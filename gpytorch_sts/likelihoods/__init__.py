"""How observations depend on the signal."""
