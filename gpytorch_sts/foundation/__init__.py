"""What every layer stands on: checks of arguments, limits, tensor helpers, progress bars and saving."""
