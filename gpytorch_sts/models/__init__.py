"""The ready-made model, with its means, losses, fitting and diagnostics."""
