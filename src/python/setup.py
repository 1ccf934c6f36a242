"""Builds the C kernels of the PyTorch layers from the program's own sources. Where that fails, the package is
installed without them."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.command.sdist import sdist

HERE = Path(__file__).resolve().parent
# A source distribution has its own copy.
SOURCES = HERE / "c" if (HERE / "c").is_dir() else HERE.parent
FOLDERS = ["base", "encoding", "kernels"]

# Contraction would let the compiler decide which bits a sum has.
FLAGS = """-std=c11 -O3 -fPIC -fopenmp -ffp-contract=off -fno-math-errno -fvisibility=hidden
    -ffunction-sections -D_GNU_SOURCE -DNW_LAYERS_ONLY"""
AVX2 = "-mavx2 -mfma -mf16c -mbmi -mbmi2 -mpopcnt"
AVX512 = f"{AVX2} -mavx512f -mavx512bw -mavx512dq -mavx512vl"
PLAIN = """base/dtype.c base/log.c base/memory.c base/recycling.c base/status.c base/thread_buffer.c
    encoding/*.c encoding/blocks/*.c kernels/tier.c kernels/dense/reference.c kernels/dense/rows.c
    kernels/matvec/arrangements.c kernels/matvec/blocks.c kernels/matvec/borrowed.c kernels/matvec/matvec.c
    kernels/matvec/rounded_input.c"""
# The files of each architecture's tiers, by their flags.
TIERS = {
    "x86_64": {
        AVX2: "kernels/dense/avx2.c kernels/matvec/*avx2.c",
        AVX512: "kernels/dense/avx512.c kernels/matvec/avx512.c",
        f"{AVX512} -mavx512vnni": "kernels/matvec/*vnni.c",
    },
    "aarch64": {
        "": "kernels/dense/neon.c kernels/matvec/*neon.c",
        "-march=armv8.2-a+dotprod": "kernels/matvec/*neon_dot.c",
    },
}


def compile_with(flags: str, *arguments: object) -> None:
    words = f"{os.environ.get('CC', 'cc')} {FLAGS} {flags} {os.environ.get('CFLAGS', '')}"
    subprocess.run([*shlex.split(words), f"-I{SOURCES}", *map(str, arguments)], check=True)


class BuildKernels(build_ext):
    def get_ext_filename(self, name: str) -> str:
        """ctypes loads it, so it suits every Python."""
        return str(Path(*name.split("."))) + ".so"

    def build_extension(self, extension: Extension) -> None:
        groups = [*TIERS.get(platform.machine(), {}).items(), ("", PLAIN)]
        files = [
            (flags, path)
            for flags, patterns in groups
            for pattern in patterns.split()
            for path in sorted(SOURCES.glob(pattern))
        ]
        files.append(("", HERE / "layers.c"))
        objects = [Path(self.build_temp, f"{number}.o") for number in range(len(files))]
        library = Path(self.get_ext_fullpath(extension.name))
        for folder in (Path(self.build_temp), library.parent):
            folder.mkdir(parents=True, exist_ok=True)
        library.unlink(missing_ok=True)
        try:
            with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
                list(
                    pool.map(
                        lambda file, out: compile_with(file[0], "-c", file[1], "-o", out), files, objects
                    )
                )
            compile_with("-shared -Wl,--gc-sections -Wl,--no-undefined", *objects, "-lm", "-o", library)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"warning: nowag is built without its C kernels: {error}", file=sys.stderr)


class WheelForAnyPython(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


class SourcesToo(sdist):
    def make_release_tree(self, base_dir: str, files: list[str]) -> None:
        super().make_release_tree(base_dir, files)
        for folder in FOLDERS:
            shutil.copytree(SOURCES / folder, Path(base_dir, "c", folder))


setup(
    ext_modules=[Extension("nowag.libnowag_layers", ["layers.c"], optional=True)],
    cmdclass={"build_ext": BuildKernels, "bdist_wheel": WheelForAnyPython, "sdist": SourcesToo},
)
