"""Exact models of several outputs."""
