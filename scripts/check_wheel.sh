#!/bin/sh
# Installs the package in a new environment outside the checkout, makes that read-only, and runs
# the demo: check_wheel.sh [REQUIREMENT]. The default is a wheel built from this checkout.
set -eu

checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv env
if [ $# -eq 0 ]; then
    env/bin/pip wheel --quiet --no-deps --wheel-dir dist "$checkout"
    set -- dist/*.whl
fi
env/bin/pip install --quiet "$1"
test -f env/lib/python*/site-packages/needlet_pilc/py.typed

chmod -R a-w env
mkdir cache
touch installed
# Root ignores permissions unless it gives up the right to.
restricted=""
if [ "$(id -u)" -eq 0 ]; then
    restricted="setpriv --bounding-set=-dac_override --inh-caps=-dac_override"
fi
XDG_CACHE_HOME="$work/cache" $restricted env/bin/needlet-pilc demo
env/bin/needlet-pilc --version
test -s needlet-pilc-demo/*.html
test -z "$(find env -newer installed -type f)"
