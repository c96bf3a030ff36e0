"""What turns the README, the pages under docs/, the docstrings and the tutorials into a site."""
