#!/usr/bin/env bash
# Runs a command in .venv; see run.py. PYTHON names the interpreter for a new .venv.
exec "${PYTHON:-python3}" "$(dirname "${BASH_SOURCE[0]}")/run.py" "$@"
