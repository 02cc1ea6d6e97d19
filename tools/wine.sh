#!/usr/bin/env bash
# Runs the tests of the commands in Windows's Python under Wine. Needs wine and micromamba.
set -euo pipefail
cd "$(dirname "$0")/.."
folder="$PWD/build/wine"
export WINEPREFIX="$folder/prefix" WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml=;ucrtbase=n,b"
pip=(python3 -m pip install --quiet --no-compile --platform win_amd64 --python-version 3.12
  --only-binary=:all: --target "$folder/python/Lib/site-packages")

if [ ! -e "$folder/ready" ]; then
  mkdir -p "$WINEPREFIX"
  wine winecfg -v win10
  micromamba create -y -q -p "$folder/python" --platform win-64 -c conda-forge python=3.12
  # Wine 8 hangs in this module, and cannot load the newest builds of the pinned packages.
  rm "$folder/python/DLLs/_wmi.pyd"
  python3 -c 'import tomllib; print(*tomllib.load(open("light/pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' >"$folder/needs.txt"
  # pip judges Windows-only dependencies by the machine that it runs on.
  "${pip[@]}" -r "$folder/needs.txt" typer==0.19.2 safetensors==0.4.3 geopandas pytest "hypothesis<6.150" colorama tzdata
  touch "$folder/ready"
fi

wine "$folder/python/python.exe" -m pytest -p no:cacheprovider "${@:-tests/test_platform.py}" </dev/null 2>&1 | cat
