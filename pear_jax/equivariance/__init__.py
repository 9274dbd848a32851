"""How much a forecast depends on which way the globe is turned."""
