"""From transforms to numbers: moments by power series, probabilities by inversion."""
