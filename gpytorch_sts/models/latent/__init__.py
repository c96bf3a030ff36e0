"""A Gaussian process seen through a likelihood that is not Gaussian.

Each observation is replaced by a Gaussian *site*: a pseudo-observation z with precision W. One *sweep* smooths the
sites, and from the marginals (m, v) of each row works out the expected slope g and curvature C of log p(y | f). The
sites are right when W = C and z = m + g / W. That is natural-gradient variational inference (Chang, Wilkinson, Khan and
Solin, 2020), and with v = 0 it is Newton's method for Laplace's approximation.
"""
