"""Numba loops. Each releases the GIL and runs on the thread that calls it."""
