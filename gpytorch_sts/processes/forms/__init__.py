"""The components behind GPyTorch's own kernels. ``operators/stock.py`` says which belongs to which."""
