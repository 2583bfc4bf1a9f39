"""Pictures of laws, results and chains, with matplotlib."""
