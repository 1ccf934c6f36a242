#include "report/expert_groups.h"

#include <stdio.h>

#include "parse/fields.h"
#include "store/huggingface/experts.h"

static double number(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

static bool add_count(json_t *group, const char *key, json_int_t more)
{
    return json_object_set_new(group, key,
                               json_integer(json_integer_value(json_object_get(group, key)) + more)) == 0;
}

static bool join(json_t *group, const json_t *tensor)
{
    const double before = number(group, "experts"), mean = number(group, "relative_error");
    const double moved = mean + (number(tensor, "relative_error") - mean) / (before + 1);
    return (!json_object_get(group, "relative_error") ||
            json_object_set_new(group, "relative_error", json_real(moved)) == 0) &&
           add_count(group, "bytes", before > 0 ? json_integer_value(json_object_get(tensor, "bytes")) : 0) &&
           add_count(group, "blended_experts", nw_field_flag(tensor, "blended", false)) &&
           add_count(group, "experts", 1);
}

/* `groups` finds an item of `rows` by its label and encoding. */
static bool add_tensor(json_t *tensor, json_t *rows, json_t *groups)
{
    const char *name = nw_field_string(tensor, "name");
    const nw_expert_number expert = nw_experts_find_number(name);
    if (expert.end == 0)
        return json_array_append(rows, tensor) == 0;
    nw_entry_name label;
    char key[sizeof label + 80];
    (void)snprintf(label.text, sizeof label.text, "%.*s*%s", expert.start, name, name + expert.end);
    (void)snprintf(key, sizeof key, "%s %.16s %.16s%.16s %.0f", label.text,
                   nw_field_string(tensor, "encoding"), nw_field_string(tensor, "type"),
                   nw_field_string(tensor, "scheme"), number(tensor, "bits"));
    json_t *group = json_object_get(groups, key);
    if (!group) {
        group = json_copy(tensor);
        if (json_array_append_new(rows, group) != 0 || json_object_set_nocheck(groups, key, group) != 0 ||
            json_object_set_new(group, "label", json_string(label.text)) != 0)
            return false;
    }
    return join(group, tensor);
}

json_t *nw_group_experts(const json_t *tensors)
{
    json_t *rows = json_array(), *groups = json_object();
    for (size_t i = 0; rows && i < json_array_size(tensors); i++) {
        if (!add_tensor(json_array_get(tensors, i), rows, groups)) {
            json_decref(rows);
            rows = NULL;
        }
    }
    json_decref(groups);
    return rows;
}
