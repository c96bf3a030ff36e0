"""The compiled recursions. Read ``data.py`` and ``filtering.py`` first.

Notation, throughout: d is the number of states. A, Q, h and y are as in ``engines/system.py``. A bar marks the
gradient of the loss in a quantity, so that Ā is the gradient in A.

Nearly every matrix here is a *pair* [S | V]: a symmetric d × d matrix, with one column beside it for each column of
targets. A *row* [s | v] is cut in the same place, into its state part and its column part. One pass over the strips of
a pair then moves a covariance and all the means at once.
"""
