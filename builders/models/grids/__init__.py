"""Times on an even grid, and extrapolation over grids whose step halves."""
