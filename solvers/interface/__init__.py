"""The public functions that take any kind of chain, and send it to the solver for that kind."""
