"""llama.cpp's programs, as peers. NOWAG_LLAMA_CPP is their folder, or else they are on the PATH.

Anything that is timed needs a build for this CPU: cmake -DGGML_NATIVE=ON.
"""

import os
import shutil
import subprocess
import sys

import harness


def run(name: str, *arguments: object, threads: int = 2) -> str:
    """Returns all that it printed."""
    folder = os.environ.get("NOWAG_LLAMA_CPP")
    program = shutil.which(name, path=f"{folder}:{folder}/bin" if folder else None)
    if not program:
        sys.exit(f"{name} was not found; set NOWAG_LLAMA_CPP to the folder of llama.cpp's programs")
    process = subprocess.run(
        [program, *map(str, arguments)],
        env=harness.with_threads(threads),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        check=False,
    )
    if process.returncode != 0:
        sys.exit(f"{name} failed:\n{process.stdout[-2000:]}")
    return process.stdout
