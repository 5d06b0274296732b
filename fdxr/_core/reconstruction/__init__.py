"""Each subject's curve and its next measurements, with their intervals."""
