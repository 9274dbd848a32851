"""The forecasts to beat: persistence, climatology and ridge regression."""
