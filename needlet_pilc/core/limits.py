"""Sizes past which input is taken for a mistake and refused."""

MAX_NSIDE = 16384
MAX_LMAX = 3 * MAX_NSIDE - 1
MAX_CHANNELS = 256
MAX_BANDS = 256
MAX_REGIONS = 65536
MAX_TEXT_BYTES = 64 << 20
