"""One component a file: its parameters, its closed-form covariance and its state-space form."""
