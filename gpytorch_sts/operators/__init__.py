"""Linear operators, the prediction strategy and the hooks: all that knows GPyTorch's internals."""
