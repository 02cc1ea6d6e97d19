"""From probabilities to separate buildings and their outlines."""
