"""Maximum likelihood, or maximum a posteriori, for any exact GP with these kernels."""
