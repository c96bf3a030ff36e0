"""Maximum likelihood, or maximum a posteriori.

``fit`` goes through these in order. ``interface`` asks the model for its data and its score. ``learned`` finds the
parameters and gives each a coordinate, by its rule in ``kernels.starts``; ``starts`` makes starting points of them.
``objective`` is the loss as a function of one array, ``search`` runs one of the ``optimizers`` from each start, and
``result`` reports.
"""
