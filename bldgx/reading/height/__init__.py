"""Height above ground, from an nDSM or a surface model."""
