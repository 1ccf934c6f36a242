#include "store/huggingface/rounded_inputs.h"

#include "encoding/scheme.h"
#include "parse/bounded_json.h"

static bool has_weights_of(const nw_scheme_row *scheme, const nw_layout *layout)
{
    if (scheme->codes == NW_E2M1_CODES)
        return layout->encoding == NW_NVFP4;
    if (layout->group != (scheme->group ? scheme->group : layout->columns) ||
        layout->columns % layout->group != 0)
        return false;
    return scheme->codes == NW_E4M3_CODES
               ? layout->encoding == NW_FP8
               : layout->encoding == NW_AFFINE && layout->bits == scheme->bits && !layout->has_zero_points;
}

static bool has_inputs_of(const nw_scheme_row *scheme, const json_t *inputs)
{
    const bool is_dynamic = scheme->inputs == NW_E2M1_INPUTS ? nw_field_is(inputs, "dynamic", "local")
                                                             : nw_field_flag(inputs, "dynamic", false);
    return is_dynamic && nw_field_flag(inputs, "symmetric", true) &&
           nw_json_count(json_object_get(inputs, "num_bits")) == scheme->bits &&
           nw_field_is(inputs, "type", "float") == (scheme->inputs != NW_INT8_INPUTS) &&
           (scheme->group ? nw_json_count(json_object_get(inputs, "group_size")) == scheme->group
                          : nw_field_is(inputs, "strategy", "token"));
}

static bool is_one_float(const nw_entry *entry)
{
    bool is_float = false;
    for (nw_dtype dtype = 0; entry && dtype < NW_DTYPES; dtype++)
        is_float |= entry->element == nw_element_of(dtype);
    return is_float && entry->elements == 1;
}

bool nw_round_inputs_as(const json_t *inputs, const nw_entry *global_scale, nw_packing *packing)
{
    const nw_layout layout = packing->layout;
    for (nw_scheme_id id = 0; id < NW_SCHEMES; id++) {
        const nw_scheme_row *scheme = &nw_schemes[id];
        const bool is_nested = scheme->inputs == NW_E2M1_INPUTS;
        if (scheme->inputs == NW_EXACT_INPUTS || !has_weights_of(scheme, &layout) ||
            !has_inputs_of(scheme, inputs) ||
            (is_nested && !(packing->divides && is_one_float(global_scale))))
            continue;
        packing->layout = (nw_layout){.encoding = NW_SCHEME,
                                      .dtype = NW_F32,
                                      .rows = layout.rows,
                                      .columns = layout.columns,
                                      .group = scheme->group ? scheme->group : layout.group,
                                      .scheme = id};
        if (is_nested)
            packing->input_scale =
                (nw_array_place){global_scale->element, global_scale->file, global_scale->offset,
                                 nw_entry_bytes(global_scale), layout.rows};
        return true;
    }
    return false;
}
