#!/usr/bin/env bash
# Runs a command in .venv, after setting that up with the tested versions if need be.
#   ./run.sh python evaluate.py
#   ./run.sh pytest
# PYTHON names the interpreter for a new .venv.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=$root/.venv
python=${PYTHON:-python3}
# The path counts too, because a virtual environment does not survive a move.
wanted="$root $(cat "$root/constraints.txt" "$root/pyproject.toml" | cksum)"

if [[ ! -f $venv/.installed || $(<"$venv/.installed") != "$wanted" ]]; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "error: $python is missing or older than 3.11. Name a newer one in PYTHON." >&2
        exit 2
    fi
    echo "Setting up $venv. This takes a few minutes, once." >&2
    rm -f "$venv/.installed"
    "$python" -m venv "$venv"
    install=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
    # Torch comes first and alone, so that no other package picks another build of it.
    "${install[@]}" -c "$root/constraints.txt" "$(grep '^torch==' "$root/constraints.txt")" >&2
    (cd "$root" && "${install[@]}" -c constraints.txt -e ".[dev,launchers,sionna]") >&2
    echo "$wanted" >"$venv/.installed"
fi

export VIRTUAL_ENV=$venv PATH=$venv/bin:$PATH
exec "$@"
