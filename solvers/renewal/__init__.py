"""Renewal equations for laws of times, solved on grids whose step halves.

discretise   a law as a power series: its probabilities on a grid, or its moments
richardson   the grids for one law, and extrapolation to a step of 0
equation     the cdf of a law that is written in such series, with its jumps and corners
sums         the partial sums of a law that stay below a threshold
crossing     what is read from those sums, to a tolerance
delay        a sum plus the delay until the crossing, where the times come in a Poisson stream
compound     the sum of a random number of times, where the sums cannot be listed
walk         the sum of such a stream, less the time
cycles       a store that fills by such a stream and drains after each crossing, on one grid
corners      the corners of its law, which a grid rounds off
store        the grids for that store
content      its content at given times
"""
