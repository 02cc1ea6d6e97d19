"""Reading rasters and vectors onto one pixel grid."""
