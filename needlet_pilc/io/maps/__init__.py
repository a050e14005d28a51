"""HEALPix and CAR maps, in FITS, HDF5 and arrays."""
