"""Two blocks of Llama-2-70B's shape through import, compress and export. Needs 15 GB of disk."""

import shutil

import harness
import whole

if __name__ == "__main__":
    model = whole.model("70b", whole.SMALL if harness.QUICK else whole.LLAMA_70B, 2)
    dense, store, export = (harness.SCRATCH / f"70b-{name}" for name in ("dense", "store", "export"))
    whole.within("import", whole.run("import", model, dense, "--overwrite"), 6)
    shutil.rmtree(model)
    for label, method in (("pruning", ["--method", "prune"]), ("VQ", ["--dim", 7, "--iterations", 2])):
        whole.planned(label, dense, store, [*whole.calibration(2, 4096), *method], 6)
        whole.within(f"export after {label}", whole.run("export", store, export), 6)
        shutil.rmtree(export)
    shutil.rmtree(dense)
    shutil.rmtree(store)
    harness.finish()
