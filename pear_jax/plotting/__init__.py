"""Drawing forecasts, stores and runs, as pages, pictures and animations."""
