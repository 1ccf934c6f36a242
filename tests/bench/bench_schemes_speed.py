"""Rounding a block of Llama-2-7B's shape under each scheme against Q4_K, from saved statistics on one core,
and the memory that each export takes."""

import shutil

import harness
import whole

SCHEMES = ["W4A16", "W8A16", "W8A8", "FP8_DYNAMIC", "FP8_BLOCK", "NVFP4", "MXFP4A16", "MLX2", "MLX4", "MLX8"]

if __name__ == "__main__":
    model = whole.model("7b-1-small-head", whole.LLAMA_7B | {"vocab_size": 512}, 1)
    stats, store, folder = (harness.SCRATCH / name for name in ("stats.gguf", "store", "folder"))
    whole.run("stats", model, stats, "--overwrite", *whole.calibration(1, 64))

    def seconds(*options: str) -> float:
        job = whole.run("compress", model, store, "--overwrite", "--stats", stats, "--threads=1", *options)
        return float(job.result["seconds"]["compress"])

    usual = min(seconds("--type=Q4_K") for _ in range(1 if harness.QUICK else 2))
    harness.note("Q4_K", f"{usual:.1f} s")
    for scheme in SCHEMES:
        harness.limit(f"{scheme}: over Q4_K", seconds("--scheme", scheme) / usual, 2, "x")
        export = whole.run(
            "export", store, folder, "--format", "mlx" if "MLX" in scheme else "compressed-tensors"
        )
        harness.limit(f"{scheme}: the export's memory", export.peak / whole.GIB, 0.5, " GiB")
        shutil.rmtree(folder)
    harness.finish()
