"""Point clouds in LAS, LAZ and COPC files, turned into rasters."""
