"""Holds `plan --command distill` to a distillation of one Q2_K block of Llama-2-7B's shape, on one core."""

import harness
import whole

if __name__ == "__main__":
    model, store = whole.model("7b-1", whole.LLAMA_7B, 1), harness.SCRATCH / "store"
    whole.run("compress", model, store, "--overwrite", "--type", "Q2_K", *whole.calibration(1, 64))
    for precision in ["int8"] if harness.QUICK else ["int8", "f32"]:
        options = [*whole.calibration(2, 512), "--epochs", 1, "--threads", 1, "--precision", precision]
        plan = whole.run("plan", store, "--command", "distill", *options).result
        job = whole.run("distill", store, harness.SCRATCH / "out", "--overwrite", "--dense", model, *options)
        for name, phases in (("planned", plan["phase_seconds"]), ("measured", job.result["seconds"])):
            harness.note(
                f"{precision}: {name}", ", ".join(f"{key} {value:.1f} s" for key, value in phases.items())
            )
        seconds, memory = plan["seconds"] / job.seconds, plan["peak_bytes_per_rank"] / job.peak
        harness.check(
            f"{precision}: planned over measured time",
            0.75 <= seconds <= 1.25,
            f"{seconds:.2f}, from 0.75 to 1.25",
        )
        harness.check(
            f"{precision}: planned over measured memory", 1 <= memory <= 1.5, f"{memory:.2f}, from 1 to 1.5"
        )
    harness.finish()
