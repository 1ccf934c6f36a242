"""All 32 blocks of Llama-2-7B's shape, pruned and exported. Needs 21 GB of disk."""

import shutil

import harness
import whole

if __name__ == "__main__":
    model = whole.model("7b", whole.SMALL if harness.QUICK else whole.LLAMA_7B, 32)
    store, export = harness.SCRATCH / "7b-store", harness.SCRATCH / "7b-export"
    whole.planned("pruning", model, store, [*whole.calibration(2, 128), "--method", "prune"], 2)
    shutil.rmtree(model)
    whole.within("export", whole.run("export", store, export), 2)
    shutil.rmtree(store)
    shutil.rmtree(export)
    harness.finish()
