"""From probabilities to building polygons."""
