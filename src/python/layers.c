/* What nowag/kernels.py calls through ctypes. It is no public interface: the package and this library are
 * built together. A call that returns int returns a status, and nowag_layer_message says why it failed.
 * `threads` is PyTorch's number, which OpenMP keeps for each calling thread. */
#include <omp.h>
#include <stdlib.h>

#include "encoding/encoding.h"
#include "kernels/matvec/borrowed.h"
#include "kernels/tier.h"

#pragma GCC visibility push(default)
/* `record` has the keys of a manifest's record and their values, in turn and as text, and then NULL. */
int nowag_layer_open(const char *const *record, int64_t rows, int64_t columns, const nw_span *arrays,
                     int count, int threads, nw_borrowed **layer);
void nowag_layer_close(nw_borrowed *layer);
int nowag_layer_multiply(const nw_borrowed *layer, int64_t tokens, const float *x, float *y, int threads);
int nowag_layer_unpack(const nw_borrowed *layer, int64_t first, int64_t count, float *out, int64_t stride,
                       int threads);
const char *nowag_layer_message(void);
#pragma GCC visibility pop

static const char *value_of(const char *const *record, const char *key)
{
    while (*record && strcmp(*record, key) != 0)
        record += 2;
    return *record ? record[1] : "";
}

/* Below the key's least value if the text is none of its values. */
static int64_t read_key(const nw_layout_key *key, const char *text)
{
    char *end = NULL;
    int64_t value = key->words ? key->most : strtoll(text, &end, 10);
    while (key->words && value >= key->least && strcmp(key->words[value], text) != 0)
        value--;
    return key->words || (end > text && !*end) ? value : key->least - 1;
}

static bool read_layout(const char *const *record, nw_layout *layout)
{
    static const char *const types[NW_DTYPES] = {[NW_F32] = "F32", [NW_F16] = "F16", [NW_BF16] = "BF16"};
    const int64_t dtype =
        read_key(&(nw_layout_key){.most = NW_DTYPES - 1, .words = types}, value_of(record, "dtype"));
    if (dtype < 0 || !nw_encoding_find(value_of(record, "encoding"), &layout->encoding))
        return false;
    layout->dtype = (nw_dtype)dtype;
    for (int i = 0; i < nw_layout_key_count(layout); i++) {
        const nw_layout_key *key = &nw_encoding_of(layout)->keys[i];
        const int64_t value = read_key(key, value_of(record, key->name));
        if (value < key->least || value > key->most)
            return false;
        nw_layout_set(layout, key, value);
    }
    return nw_encoding_of(layout)->is_possible(layout);
}

int nowag_layer_open(const char *const *record, int64_t rows, int64_t columns, const nw_span *arrays,
                     int count, int threads, nw_borrowed **layer)
{
    nw_layout layout = {.rows = rows, .columns = columns};
    nw_tier tier;
    NW_TRY(nw_tier_available(&tier));
    if (rows < 1 || columns < 1 || rows > NW_MAX_WEIGHT_SIDE || columns > NW_MAX_WEIGHT_SIDE ||
        !read_layout(record, &layout))
        return nw_fail(NW_BAD_INPUT, "tensor %s has an impossible layout", value_of(record, "name"));
    omp_set_num_threads(threads);
    return nw_borrowed_create(value_of(record, "name"), &layout, arrays, count, layer);
}

void nowag_layer_close(nw_borrowed *layer)
{
    nw_borrowed_release(layer);
}

int nowag_layer_multiply(const nw_borrowed *layer, int64_t tokens, const float *x, float *y, int threads)
{
    omp_set_num_threads(threads);
    return nw_borrowed_multiply(layer, tokens, x, y);
}

int nowag_layer_unpack(const nw_borrowed *layer, int64_t first, int64_t count, float *out, int64_t stride,
                       int threads)
{
    omp_set_num_threads(threads);
    return nw_borrowed_widen(layer, first, count, out, stride);
}

const char *nowag_layer_message(void)
{
    return nw_message();
}
