"""Global weather forecasting on the equal-area HEALPix grid."""
