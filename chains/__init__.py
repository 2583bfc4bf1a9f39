"""What a chain, a law and a result are; file formats; plots."""
