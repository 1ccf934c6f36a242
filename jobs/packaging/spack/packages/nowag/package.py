# Spack requires the star import.
# ruff: noqa: F403, F405
from pathlib import Path

from spack.package import *


class Nowag(MesonPackage):
    """Compresses large language models on CPU clusters, by vector quantization or pruning."""

    # The clone that holds this recipe.
    git = Path(__file__).resolve().parents[5].as_uri()

    license("Apache-2.0")

    version("main", branch="main")

    variant("onednn", default=False, description="Use AMX, and offer --precision bf16")

    depends_on("c", type="build")
    depends_on("meson@0.57:", type="build")
    depends_on("pkgconfig", type="build")

    depends_on("blis")
    depends_on("hdf5@1.10.7:1.10,1.12.1: ~mpi")
    depends_on("iconv")
    depends_on("jansson")
    depends_on("libyaml")
    depends_on("lz4")
    depends_on("mpi")
    depends_on("onednn", when="+onednn")
    depends_on("pcre2 +jit")
    depends_on("snappy +shared")
    depends_on("utf8proc")
    depends_on("xxhash")
    depends_on("zlib-api")
    depends_on("zstd")

    def meson_args(self) -> list[str]:
        return [
            "-Dtests=disabled",
            f"-Dmpicc={self.spec['mpi'].mpicc}",
            f"-Dblis_root={self.spec['blis'].prefix}",
            f"-Donednn={'enabled' if self.spec.satisfies('+onednn') else 'disabled'}",
        ]
