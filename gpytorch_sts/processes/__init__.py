"""Gaussian processes in state-space form, on plain tensors: from components and inputs to an engine's system."""
