"""Gaussian processes in state-space form, on plain tensors. Start reading at ``observed.py``."""
