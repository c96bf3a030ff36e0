"""Linear operators and the prediction strategy: all that knows GPyTorch's internals."""
