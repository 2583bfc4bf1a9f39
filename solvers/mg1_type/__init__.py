"""Infinite chains whose levels repeat: quasi-birth-death chains and those of M/G/1 type."""
