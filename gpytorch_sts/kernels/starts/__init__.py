"""Where ``fit`` starts a parameter, and how it moves it.

A parameter carries a *rule*: a function from its ``Site``, which holds the ``Scales`` of the data, to a ``Coordinate``.
"""
