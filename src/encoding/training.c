#include "encoding/training.h"

#include "encoding/encoding.h"

bool nw_layout_can_be_trained(const nw_layout *layout)
{
    return nw_encoding_of(layout)->add_gradient != NULL;
}

int64_t nw_trained_count(const nw_layout *layout)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    int64_t values = 0;
    for (int i = 0, count = nw_layout_arrays(layout, arrays); i < count; i++)
        values += arrays[i].trained ? nw_array_elements(&arrays[i]) : 0;
    return values;
}

/* A copy in which the trained arrays that have the layout's dtype get `dtype`. One of the two is f32. */
static nw_status copy_as(const nw_tensor *tensor, nw_dtype dtype, nw_tensor *copy)
{
    nw_layout layout = tensor->layout;
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    const int count = nw_layout_arrays(&layout, arrays);
    for (int i = 0; i < count; i++)
        if (arrays[i].trained && !arrays[i].widened)
            layout.dtype = dtype;
    NW_TRY(nw_tensor_alloc(copy, &layout));
    for (const nw_tensor_array *array = arrays; array < arrays + count; array++) {
        const void *from = nw_array_data(tensor, array);
        void *to = nw_array_data(copy, array);
        if (!array->trained || array->widened)
            memcpy(to, from, (size_t)nw_array_memory_bytes(array));
        else if (dtype == NW_F32)
            nw_widen(tensor->layout.dtype, from, nw_array_elements(array), to);
        else
            nw_narrow(dtype, from, nw_array_elements(array), to);
    }
    return NW_OK;
}

nw_status nw_master_from_stored(const nw_tensor *stored, nw_tensor *master)
{
    return copy_as(stored, NW_F32, master);
}

static void round_to(nw_dtype dtype, float *values, int64_t count)
{
    for (int64_t i = 0; dtype != NW_F32 && i < count; i++) {
        uint16_t half;
        nw_narrow(dtype, values + i, 1, &half);
        nw_widen(dtype, &half, 1, values + i);
    }
}

nw_status nw_master_to_stored(const nw_tensor *master, nw_dtype dtype, nw_tensor *stored)
{
    NW_TRY(copy_as(master, dtype, stored));
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(&stored->layout, arrays); i < count; i++)
        if (arrays[i].widened)
            round_to((nw_dtype)arrays[i].type, nw_array_data(stored, &arrays[i]),
                     nw_array_elements(&arrays[i]));
    return NW_OK;
}

int nw_trained_arrays(const nw_tensor *master, nw_trained_array trained[NW_TENSOR_PARTS])
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    int found = 0;
    for (int i = 0, count = nw_layout_arrays(&master->layout, arrays); i < count; i++)
        if (arrays[i].trained && nw_array_elements(&arrays[i]) > 0)
            trained[found++] =
                (nw_trained_array){nw_array_data(master, &arrays[i]), nw_array_elements(&arrays[i])};
    return found;
}

void nw_add_trained_gradient(const nw_tensor *master, int64_t first_row, int64_t count, const float *gradient,
                             float *sums)
{
    const nw_layout *layout = &master->layout;
    if (nw_trained_count(layout) == 0)
        return;
    for (int64_t row = 0; row < count; row++)
        nw_encoding_of(layout)->add_gradient(master, first_row + row, gradient + row * layout->columns, sums);
}
