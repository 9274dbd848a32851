"""Physical models for a hybrid to correct, and their coupling to a run's grid."""
