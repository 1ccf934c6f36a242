/* The input is an importance matrix in either form. */
#include "store/gguf/imatrix.h"

#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    nw_imatrix imatrix;
    if (nw_imatrix_read(fuzz_file("imatrix", data, size), &imatrix) != NW_OK)
        return 0;
    size_t values = 0;
    for (int64_t i = 0; i < imatrix.count; i++) {
        values += (size_t)imatrix.entries[i].width;
        if (imatrix.entries[i].width < 1 || !nw_imatrix_find(&imatrix, imatrix.entries[i].name))
            abort();
    }
    if (values * sizeof(float) > size)
        abort();
    nw_imatrix_free(&imatrix);
    return 0;
}
