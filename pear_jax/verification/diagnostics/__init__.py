"""What forecasts look like beyond their scores: spectra, balance, drift, ranks and maps."""
