"""What a chain does until it is absorbed or stopped: the time that it spends in each state."""
