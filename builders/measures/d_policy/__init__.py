"""What is read from the M/G/1 queue with D-policy.

While the server is idle, the workload is a partial sum of services that has not yet crossed D.
`solvers.renewal` follows those sums, and the workload of the busy server that comes of them.
"""
