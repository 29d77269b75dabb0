"""Runs a command in .venv, after setting that up with the tested versions if need be.

    python run.py python evaluate.py
    python run.py pytest

TORCH_INDEX names a package index for PyTorch alone, such as that of its CPU builds.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
SCRIPTS = VENV / ("Scripts" if os.name == "nt" else "bin")


def set_up() -> None:
    pins = (ROOT / "constraints.txt").read_text(encoding="utf-8")
    digest = hashlib.sha256(pins.encode() + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    # The path counts too, because a virtual environment does not survive a move.
    stamp, wanted = VENV / ".installed", f"{ROOT} {digest}"
    if stamp.exists() and stamp.read_text(encoding="utf-8") == wanted:
        return
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"error: {sys.executable} is older than 3.11. Name a newer one in PYTHON.")
    index = os.environ.get("TORCH_INDEX")
    print(f"Setting up {VENV}. This takes a few minutes, once.", file=sys.stderr)
    if sys.platform == "linux" and not index and not shutil.which("nvidia-smi"):
        print(
            "No GPU was found, but PyTorch's default build for Linux brings about 3 GB of CUDA\n"
            "packages. To avoid them, press Ctrl-C and set TORCH_INDEX to the --index-url that\n"
            "PyTorch's installation page gives for the CPU.",
            file=sys.stderr,
        )
    stamp.unlink(missing_ok=True)
    subprocess.run([sys.executable, "-m", "venv", VENV], check=True)
    pip = [SCRIPTS / "python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    # Torch comes first and alone, so that no other package picks another build of it.
    torch = next(line for line in pins.splitlines() if line.startswith("torch=="))
    source = ["--index-url", index] if index else ["-c", "constraints.txt"]
    for what in [*source, torch], ["-c", "constraints.txt", "-e", ".[dev,launchers,sionna]"]:
        subprocess.run([*pip, *what], cwd=ROOT, stdout=sys.stderr, check=True)
    stamp.write_text(wanted, encoding="utf-8")


def main(command: list[str]) -> int:
    try:
        set_up()
    except subprocess.CalledProcessError:
        sys.exit("error: The setup failed, for the reason above. Run this again when it is mended.")
    if not command:
        return 0
    os.environ.update(VIRTUAL_ENV=str(VENV), PATH=f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}")
    program = shutil.which(command[0]) or sys.exit(f"error: {command[0]} was not found.")
    if os.name != "nt":
        os.execv(program, [program, *command[1:]])
    return subprocess.call([program, *command[1:]])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
