"""Arithmetic that the solvers and the closed forms share. It knows no chain and no law."""
