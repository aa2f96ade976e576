"""Linear functions a′β of the coefficients, with their intervals."""
