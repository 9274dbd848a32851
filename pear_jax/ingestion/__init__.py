"""From raw files to states: reading, selecting, cleaning, regridding and appending."""
