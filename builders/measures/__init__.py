"""What is read from a solved queue: its waiting times, its workload and their like."""
