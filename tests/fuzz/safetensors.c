/* The input is a safetensors file or, if it opens like one, an index beside the last file that was sound. */
#include "fuzz.h"
#include "store/huggingface/folder.h"
#include "store/source.h"

static bool read_all(void)
{
    nw_source *source = NULL;
    if (nw_source_open(fuzz_folder(), &source) != NW_OK)
        return false;
    for (int64_t i = 0; i < nw_source_count(source); i++) {
        nw_tensor tensor;
        if (nw_source_read(source, nw_source_entry(source, i), &tensor) == NW_OK)
            nw_tensor_free(&tensor);
    }
    /* This reads every byte, which a header that passed must allow. */
    uint64_t fingerprint = 0;
    if (nw_source_fingerprint(source, &fingerprint) != NW_OK)
        abort();
    nw_source_close(source);
    return true;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    bool is_index = size > 1 && data[0] == '{' && data[1] == '"';
    const char *name = is_index ? NW_INDEX_NAME : NW_WEIGHTS_NAME;
    fuzz_file(name, data, size);
    if (read_all() && !is_index)
        fuzz_file("part.safetensors", data, size);
    (void)remove(nw_path_join(fuzz_folder(), name).text);
    return 0;
}
