"""From rules to chains: exploring the states, and choosing where to truncate them."""
