#!/bin/sh
# Cleans 15 channels at nside 2048, 6 GB of maps, in 1 GB of memory: large_run.sh [NSIDE]
# If it is interrupted, running `needlet-pilc clean large/limited.toml` again goes on from there.
set -eu

needlet-pilc simulate --output large --nside "${1:-2048}" --memory 1GB \
    --no-temperature --components none
{ echo 'memory = "1GB"'; cat large/run.toml; } > large/limited.toml
needlet-pilc plan large/limited.toml
needlet-pilc clean large/limited.toml
