"""The formulas of each model. They use no solver and no chain: they are the independent check."""
