"""One block of Llama-3-70B's shape and its head, exported as a GGUF. Needs 11 GB of disk."""

import shutil

import harness
import whole

if __name__ == "__main__":
    shape = whole.SMALL if harness.QUICK else whole.LLAMA_70B | {"vocab_size": 128256}
    model = whole.model("70b-with-head", shape | {"tie_word_embeddings": True}, 1)
    store, file = harness.SCRATCH / "70b-pruned", harness.SCRATCH / "70b.gguf"
    whole.within("GGUF of the folder", whole.run("export", model, file), 0.5)
    file.unlink()
    # The most that an export holds is a pruned matrix, which has no ranges of rows.
    whole.run("compress", model, store, "--method", "magnitude", *whole.calibration(1, 16))
    shutil.rmtree(model)
    whole.within("GGUF of a pruned store", whole.run("export", store, file), 0.5)
    file.unlink()
    shutil.rmtree(store)
    harness.finish()
