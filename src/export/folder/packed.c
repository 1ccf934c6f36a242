#include "export/folder/packed.h"

#include <stdlib.h>

#include "base/memory.h"
#include "base/numbers.h"
#include "base/stop.h"
#include "encoding/scheme.h"
#include "export/folder/tensor.h"

enum { SLICE_WEIGHTS = 16 << 20, WORD_BYTES = 4, RECENT_MODULES = 8 };

nw_status nw_modules_add(nw_modules *modules, const nw_source *source, const char *name,
                         const nw_entry *matrix, bool is_stack)
{
    if (!modules->takes && !(modules->takes = nw_alloc(nw_source_count(source), sizeof *modules->takes)))
        return NW_FAILED;
    if (!modules->items && !(modules->items = nw_alloc(nw_source_count(source), sizeof *modules->items)))
        return NW_FAILED;
    modules->takes[matrix - nw_source_entry(source, 0)] = true;
    if (!name)
        return NW_OK;
    int64_t at = nw_max(modules->count - RECENT_MODULES, 0);
    while (at < modules->count && strcmp(modules->items[at].name, name) != 0)
        at++;
    nw_module *module = &modules->items[at];
    if (at == modules->count) {
        *module = (nw_module){.name = strdup(name), .is_stack = is_stack};
        modules->count += module->name != NULL;
    }
    const nw_entry **matrices =
        module->name ? (const nw_entry **)realloc((void *)module->matrices,
                                                  (size_t)(module->count + 1) * sizeof(nw_entry *))
                     : NULL;
    if (!matrices)
        return nw_fail(NW_FAILED, "out of memory");
    module->matrices = matrices;
    matrices[module->count++] = matrix;
    return NW_OK;
}

static int by_name(const void *first, const void *second)
{
    return strcmp(((const nw_module *)first)->name, ((const nw_module *)second)->name);
}

void nw_modules_sort(nw_modules *modules)
{
    if (modules->count > 0)
        qsort(modules->items, (size_t)modules->count, sizeof *modules->items, by_name);
}

void nw_modules_free(nw_modules *modules)
{
    for (int64_t i = 0; i < modules->count; i++) {
        free(modules->items[i].name);
        free((void *)modules->items[i].matrices);
    }
    nw_free(modules->items);
    nw_free(modules->takes);
    *modules = (nw_modules){0};
}

bool nw_pack_alike(const nw_layout *one, const nw_layout *other)
{
    return one->encoding == other->encoding && one->bits == other->bits && one->group == other->group &&
           (one->encoding != NW_SCHEME || one->scheme == other->scheme);
}

typedef enum {
    SHAPE,
    CODES,
    SCALES,
    BYTE_SCALES,
    BIASES,
    WEIGHT_GLOBAL_SCALE,
    INPUT_GLOBAL_SCALE,
    VALUES
} part_kind;

typedef struct {
    const char *ending; /* NULL after the last */
    part_kind kind;
    const char *element; /* NULL for the type that was asked for */
} part_form;

static const part_form *forms_of(const nw_layout *layout)
{
    static const part_form integers[] = {{".weight_shape", SHAPE, "I64"},
                                         {".weight_packed", CODES, "I32"},
                                         {".weight_scale", SCALES, NULL},
                                         {0}},
                           int8[] = {{".weight", CODES, "I8"}, {".weight_scale", SCALES, "F32"}, {0}},
                           fp8[] = {{".weight", CODES, "F8_E4M3"}, {".weight_scale", SCALES, "F32"}, {0}},
                           nvfp4[] = {{".input_global_scale", INPUT_GLOBAL_SCALE, "F32"},
                                      {".weight_packed", CODES, "U8"},
                                      {".weight_scale", BYTE_SCALES, "F8_E4M3"},
                                      {".weight_global_scale", WEIGHT_GLOBAL_SCALE, "F32"},
                                      {0}},
                           mxfp4[] = {{".weight_packed", CODES, "U8"},
                                      {".weight_scale", BYTE_SCALES, "U8"},
                                      {0}},
                           mlx[] = {{".weight", CODES, "U32"},
                                    {".scales", SCALES, NULL},
                                    {".biases", BIASES, NULL},
                                    {0}},
                           dense[] = {{"", VALUES, NULL}, {0}};
    const nw_scheme_row *scheme = nw_scheme_of(layout);
    if (!scheme)
        return layout->encoding == NW_INTEGER ? integers : dense;
    if (scheme->codes == NW_E2M1_CODES)
        return scheme->scales == NW_E8M0_SCALES ? mxfp4 : nvfp4 + (scheme->inputs == NW_EXACT_INPUTS);
    return scheme->is_mlx ? mlx : scheme->codes == NW_E4M3_CODES ? fp8 : int8;
}

static int64_t code_bytes(const nw_layout *layout)
{
    return layout->encoding == NW_INTEGER ? nw_integer_row_bytes(layout) : nw_scheme_row_bytes(layout);
}

/* Rows of the matrix for one of that part's. */
static int64_t rows_sharing(const nw_layout *layout, part_kind kind)
{
    return kind == SCALES && nw_scheme_of(layout) ? nw_max(nw_scheme_of(layout)->scale_rows, 1) : 1;
}

static json_t *shape_of(const nw_module *module, const part_form *form)
{
    const nw_layout *layout = &module->matrices[0]->layout;
    if (form->kind == SHAPE || form->kind == WEIGHT_GLOBAL_SCALE || form->kind == INPUT_GLOBAL_SCALE)
        return json_pack("[i]", form->kind == SHAPE ? 2 : 1);
    if (form->kind == VALUES && layout->is_vector)
        return json_pack("[II]", (json_int_t)module->count, (json_int_t)layout->columns);
    const bool in_words = form->kind == CODES && strcmp(form->element + 1, "32") == 0;
    const json_int_t columns = form->kind == CODES
                                   ? nw_ceil_div(code_bytes(layout), in_words ? WORD_BYTES : 1)
                               : form->kind == VALUES ? layout->columns
                                                      : layout->columns / layout->group;
    json_int_t rows = 0;
    for (int64_t i = 0; i < (module->is_stack ? 1 : module->count); i++)
        rows += nw_ceil_div(module->matrices[i]->layout.rows, rows_sharing(layout, form->kind));
    return module->is_stack ? json_pack("[III]", (json_int_t)module->count, rows, columns)
                            : json_pack("[II]", rows, columns);
}

nw_status nw_module_entries_add(nw_entries *entries, const nw_module *module, int dtype,
                                const char *file_name)
{
    const nw_layout *layout = &module->matrices[0]->layout;
    const char *asked = nw_element_of(dtype < 0 ? layout->dtype : (nw_dtype)dtype)->name;
    nw_status status = NW_OK;
    for (const part_form *form = forms_of(layout); form->ending && status == NW_OK; form++) {
        char *name = nw_format("%s%s", module->name, form->ending);
        json_t *header = json_pack("{ss so}", "dtype", form->element ? form->element : asked, "shape",
                                   shape_of(module, form));
        nw_entry part;
        status = name && header ? nw_entry_from_header(name, header, file_name, &part)
                                : nw_fail(NW_FAILED, "out of memory");
        if (status == NW_OK)
            status = nw_entries_add(entries, &part, file_name);
        json_decref(header);
        free(name);
    }
    return status;
}

/* NULL if the module has no tensor of that name, which starts with its own. */
static const part_form *form_of(const nw_module *module, const char *tensor)
{
    const part_form *form = forms_of(&module->matrices[0]->layout);
    while (form->ending && strcmp(tensor + strlen(module->name), form->ending) != 0)
        form++;
    return form->ending ? form : NULL;
}

const nw_module *nw_module_of(const nw_modules *modules, const char *tensor)
{
    nw_entry_name name;
    (void)snprintf(name.text, sizeof name.text, "%s", tensor);
    for (int try = 0; try < 2 && modules->count > 0; try++) {
        const nw_module *module = bsearch(&(nw_module){.name = name.text}, modules->items,
                                          (size_t)modules->count, sizeof *module, by_name);
        if (module)
            return form_of(module, tensor) ? module : NULL;
        char *dot = strrchr(name.text, '.');
        *(dot ? dot : name.text) = '\0';
    }
    return NULL;
}

/* Our rows are theirs, but for the zeros that fill their last word, and the sign of int8. `out` starts
 * zeroed. */
static void copy_codes(const nw_tensor *slice, const part_form *form, int64_t padded_bytes,
                       uint8_t *restrict out)
{
    const int64_t bytes = code_bytes(&slice->layout);
    const uint8_t flipped = strcmp(form->element, "I8") == 0 ? 0x80 : 0, *codes = slice->codes;
    for (int64_t row = 0; row < slice->layout.rows; row++)
        for (int64_t at = 0; at < bytes; at++)
            out[row * padded_bytes + at] = codes[row * bytes + at] ^ flipped;
}

/* Every `step`th row of `values`, or with NULL the weights themselves. */
static nw_status convert_floats(const nw_source *source, const nw_tensor *slice, const void *values,
                                int64_t step, const nw_entry *part, uint8_t *out)
{
    const int64_t rows = nw_ceil_div(slice->layout.rows, step), columns = part->shape[part->rank - 1];
    nw_entry as_matrix = *part;
    as_matrix.layout = (nw_layout){.rows = rows, .columns = columns};
    while (nw_element_of(as_matrix.layout.dtype) != part->element)
        as_matrix.layout.dtype++;
    float *wide = nw_alloc(rows * columns, sizeof *wide);
    if (!wide)
        return NW_FAILED;
    if (!values)
        nw_tensor_widen_rows(slice, 0, rows, wide);
    for (int64_t row = 0; values && row < rows; row++)
        nw_widen(slice->layout.dtype,
                 (const char *)values + row * step * columns * nw_dtype_bytes(slice->layout.dtype), columns,
                 wide + row * columns);
    const nw_status status = nw_export_narrow(source, &as_matrix, wide, rows, out);
    nw_free(wide);
    return status;
}

static nw_status write_rows(nw_source *source, const nw_entry *matrix, const part_form *form,
                            const nw_entry *part, nw_durable *file)
{
    const int64_t rows = matrix->layout.rows,
                  row_bytes = part->shape[part->rank - 1] * part->element->bits / 8,
                  step = rows_sharing(&matrix->layout, form->kind),
                  slice_rows =
                      nw_min(nw_round_up(nw_ceil_div(SLICE_WEIGHTS, matrix->layout.columns), step), rows);
    uint8_t *out = nw_alloc(slice_rows * row_bytes, 1);
    nw_status status = out ? NW_OK : NW_FAILED;
    for (int64_t first = 0; status == NW_OK && first < rows; first += slice_rows) {
        const int64_t count = nw_min(slice_rows, rows - first);
        nw_tensor slice = {0};
        status = nw_stop_status();
        if (status == NW_OK)
            status = nw_source_read_rows(source, matrix, first, count, &slice);
        if (status == NW_OK && form->kind == CODES)
            copy_codes(&slice, form, row_bytes, out);
        else if (status == NW_OK && form->kind == BYTE_SCALES)
            memcpy(out, slice.group_bytes, (size_t)(count * row_bytes));
        else if (status == NW_OK)
            status = convert_floats(source, &slice,
                                    form->kind == BIASES   ? slice.biases
                                    : form->kind == SCALES ? slice.values
                                                           : NULL,
                                    step, part, out);
        if (status == NW_OK)
            status = nw_durable_append(file, out, nw_ceil_div(count, step) * row_bytes);
        nw_tensor_free(&slice);
    }
    nw_free(out);
    return status;
}

/* The parts of a fused layer read one input, and so were given the same. */
static nw_status write_global_scale(nw_source *source, const nw_module *module, int which, nw_durable *file)
{
    float scale = 0;
    for (int64_t i = 0; i < module->count; i++) {
        nw_tensor row;
        NW_TRY(nw_source_read_rows(source, module->matrices[i], 0, 1, &row));
        const float own = row.global_scales[which];
        nw_tensor_free(&row);
        if (i > 0 && own != scale)
            return nw_fail(NW_BAD_INPUT,
                           "%s: the parts of %s have different global scales; compress the model again",
                           nw_source_path(source), module->name);
        scale = own;
    }
    return nw_durable_append(file, &scale, sizeof scale);
}

nw_status nw_export_module_part(nw_source *source, const nw_module *module, const nw_entry *part,
                                nw_durable *file)
{
    const part_form *form = form_of(module, part->name);
    if (!form)
        return nw_fail(NW_FAILED, "%s is no tensor of %s", part->name, module->name);
    if (form->kind == WEIGHT_GLOBAL_SCALE || form->kind == INPUT_GLOBAL_SCALE)
        return write_global_scale(
            source, module, form->kind == INPUT_GLOBAL_SCALE ? NW_INPUT_GLOBAL_SCALE : NW_WEIGHT_GLOBAL_SCALE,
            file);
    int64_t shape[2] = {0, module->matrices[0]->layout.columns};
    for (int64_t i = 0; i < module->count; i++) {
        shape[0] += module->matrices[i]->layout.rows;
        NW_TRY(form->kind == SHAPE ? NW_OK : write_rows(source, module->matrices[i], form, part, file));
    }
    return form->kind == SHAPE ? nw_durable_append(file, shape, sizeof shape) : NW_OK;
}
