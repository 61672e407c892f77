"""Readers of map rasters, NetCDF variables and images."""
