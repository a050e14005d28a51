"""Grids, transforms, beams, windows and cells: the only user of healpy and ducc0."""
