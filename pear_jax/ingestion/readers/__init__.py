"""Readers for GRIB, NetCDF and Zarr. They find series of fields, and leave values as stored."""
