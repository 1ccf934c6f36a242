#include <math.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/numbers.h"
#include "report/sections.h"

enum { EVERY_KIND = -1 };

typedef struct {
    const nw_layer_facts *first, *worst;
    double weights, bytes, source_bytes, error_sum, errors;
    bool mixed;
} totals;

static nw_short_text encoding_text(const nw_layout *layout)
{
    return nw_encoding_of(layout)->describe(layout);
}

static void add_layer(const nw_layer_facts *layer, totals *sum)
{
    sum->first = sum->first ? sum->first : layer;
    sum->mixed |= strcmp(encoding_text(&layer->layout).text, encoding_text(&sum->first->layout).text) != 0;
    sum->weights += nw_layer_weights(layer);
    sum->bytes += (double)nw_layout_bytes(&layer->layout);
    sum->source_bytes += nw_layer_weights(layer) * (double)nw_dtype_bytes(layer->layout.dtype);
    if (isnan(layer->error))
        return;
    sum->error_sum += layer->error;
    sum->errors++;
    sum->worst = sum->worst && sum->worst->error >= layer->error ? sum->worst : layer;
}

static totals add_up(const nw_facts *facts, int kind)
{
    totals sum = {0};
    for (const nw_layer_facts *layer = facts->layers; layer < facts->layers + facts->layer_count; layer++)
        if (kind == EVERY_KIND || layer->kind == kind)
            add_layer(layer, &sum);
    return sum;
}

static nw_short_text figure_text(double value, int decimals, const char *unit)
{
    nw_short_text text = {"–"};
    if (fabs(value) < 1e15)
        snprintf(text.text, sizeof text.text, "%.*f%s", decimals, value, unit);
    return text;
}

static nw_short_text error_text(double error)
{
    /* At 8 bits, errors are a few thousandths of a percent. */
    return figure_text(100 * error, error > 0 && error < 1e-3 ? 4 : 2, "%");
}

static nw_short_text bits_text(double bytes, double weights)
{
    return figure_text(8 * bytes / weights, 2, "");
}

static double described(const nw_facts *facts, const char *key)
{
    return nw_fact_number(json_object_get(facts->description, key));
}

static void write_bar(FILE *page, int colour, double share)
{
    fprintf(page, "<td class=\"bar\"><i class=\"c%d\" style=\"width:%.1f%%\"></i></td>", colour,
            100 * fmin(fmax(share, 0), 1));
}

static void write_shape(FILE *page, const nw_layout *layout, const char *encoding)
{
    fprintf(page, "<td>%lld × %lld</td><td>%s</td>", (long long)layout->rows, (long long)layout->columns,
            encoding);
}

void nw_write_layer_totals(FILE *page, const nw_facts *facts)
{
    const totals all = add_up(facts, EVERY_KIND);
    if (!all.first)
        return;
    char introduction[256];
    snprintf(introduction, sizeof introduction,
             "%lld linear layers · %s. Relative error compares matrices and settings, and says little of the "
             "model's quality.",
             (long long)facts->layer_count,
             all.mixed ? "mixed encodings" : encoding_text(&all.first->layout).text);
    nw_html_section(page, "The linear layers", introduction);
    fputs("<dl class=\"tiles\">\n", page);
    nw_html_tile(page, "Layers compressed", figure_text(all.source_bytes / all.bytes, 1, "×").text);
    nw_html_tile(page, "Mean relative error", error_text(described(facts, "relative_error")).text);
    if (described(facts, "experts") > 0) {
        char blended[48];
        snprintf(blended, sizeof blended, "%.0f of %.0f", described(facts, "blended_experts"),
                 described(facts, "experts"));
        nw_html_tile(page, "Experts blended", blended);
    }
    fputs("</dl></section>\n", page);
}

void nw_write_kinds(FILE *page, const nw_facts *facts)
{
    if (!facts->kind_count)
        return;
    double longest = 0;
    for (int kind = 0; kind < facts->kind_count; kind++) {
        totals sum = add_up(facts, kind);
        longest = fmax(longest, sum.error_sum / sum.errors);
    }
    nw_html_section(page, "Error by kind of matrix",
                    "The mean over the blocks, and the block that fared worst.");
    nw_html_table(page, (const char *[]){"Kind", "Mean error", "", "Worst", "In block", "Bits per weight",
                                         "Shape", "Encoding", NULL});
    for (int kind = 0; kind < facts->kind_count; kind++) {
        totals sum = add_up(facts, kind);
        fputs("<tr><td>", page);
        nw_chart_key(page, nw_kind_colour(kind), facts->kinds[kind]);
        fprintf(page, "</td><td>%s</td>", error_text(sum.error_sum / sum.errors).text);
        write_bar(page, nw_kind_colour(kind), sum.error_sum / sum.errors / longest);
        fprintf(page, "<td>%s</td><td>%s</td><td>%s</td>",
                error_text(sum.worst ? sum.worst->error : NAN).text,
                figure_text(sum.worst ? sum.worst->block : NAN, 0, "").text,
                bits_text(sum.bytes, sum.weights).text);
        write_shape(page, &sum.first->layout, sum.mixed ? "mixed" : encoding_text(&sum.first->layout).text);
        fputs("</tr>\n", page);
    }
    fputs("</table></div></section>\n", page);
}

static void begin_matrix_table(FILE *page)
{
    nw_html_table(page,
                  (const char *[]){"Tensor", "Error", "Bits per weight", "Size", "Shape", "Encoding", NULL});
}

/* All of a row of that table after the name. */
static void end_matrix_row(FILE *page, const nw_layer_facts *layer)
{
    const double weights = nw_layer_weights(layer) * (double)nw_max(layer->experts, 1);
    fprintf(page, "<td>%s</td><td>%s</td><td>%s</td>", error_text(layer->error).text,
            bits_text((double)layer->bytes, weights).text, nw_bytes_text(layer->bytes).text);
    write_shape(page, &layer->layout, encoding_text(&layer->layout).text);
    fputs("</tr>\n", page);
}

void nw_write_tables(FILE *page, const nw_facts *facts)
{
    if (!facts->table_count)
        return;
    nw_html_section(page, "Embedding and head",
                    "They lie outside the blocks, and outside the figures for the linear layers.");
    begin_matrix_table(page);
    for (const nw_layer_facts *table = facts->tables; table < facts->tables + facts->table_count; table++) {
        fputs("<tr>", page);
        nw_html_element(page, "td", table->name);
        end_matrix_row(page, table);
    }
    fputs("</table></div></section>\n", page);
}

/* The bytes of the linear layers, by the labels that their encodings give their arrays. */
typedef struct {
    int count;
    const char *labels[NW_ENCODINGS * NW_TENSOR_PARTS];
    int64_t bytes[NW_ENCODINGS * NW_TENSOR_PARTS];
} breakdown;

static void add_arrays(const nw_layout *layout, breakdown *parts)
{
    nw_tensor_array arrays[NW_TENSOR_PARTS];
    for (int i = 0, count = nw_layout_arrays(layout, arrays); i < count; i++) {
        if (nw_array_stored_bytes(&arrays[i]) == 0)
            continue;
        int part = 0;
        while (part < parts->count && strcmp(parts->labels[part], arrays[i].label) != 0)
            part++;
        parts->count += part == parts->count;
        parts->labels[part] = arrays[i].label;
        parts->bytes[part] += nw_array_stored_bytes(&arrays[i]);
    }
}

/* `weights` is NaN for what is not compressed. */
static void write_size(FILE *page, const char *label, int colour, double bytes, double weights,
                       double longest)
{
    fprintf(page, "<tr><td>%s</td><td>%s</td><td>%s</td>", label, nw_bytes_text((int64_t)bytes).text,
            bits_text(bytes, weights).text);
    write_bar(page, colour, bytes / longest);
    fputs("</tr>\n", page);
}

void nw_write_sizes(FILE *page, const nw_facts *facts)
{
    enum { PACKED = 0, PART = 5, UNTOUCHED = 7 };
    breakdown parts = {0};
    for (int64_t i = 0; i < facts->layer_count; i++)
        add_arrays(&facts->layers[i].layout, &parts);
    totals all = add_up(facts, EVERY_KIND);
    double disk = described(facts, "bytes");
    totals tables = {0};
    for (int i = 0; i < facts->table_count; i++)
        add_layer(&facts->tables[i], &tables);
    double longest = fmax(fmax(all.source_bytes, all.bytes), fmax((double)facts->other_bytes, disk));
    longest = fmax(longest, fmax(tables.source_bytes, tables.bytes));
    nw_html_section(page, "Sizes",
                    "True bits per weight count all that the linear layers need. The other tensors are not "
                    "compressed: norms, biases, and an embedding or head that was left exact. On disk, after "
                    "zstd, the store also holds the tokenizer.");
    nw_html_table(page, (const char *[]){"Part", "Size", "Bits per weight", "", NULL});
    write_size(page, "Layers before", UNTOUCHED, all.source_bytes, all.weights, longest);
    write_size(page, "Layers now", PACKED, all.bytes, all.weights, longest);
    for (int part = 0; part < parts.count; part++) {
        char label[64];
        snprintf(label, sizeof label, "&emsp;%s", parts.labels[part]);
        write_size(page, label, PART, (double)parts.bytes[part], all.weights, longest);
    }
    if (facts->table_count) {
        write_size(page, "Embedding and head before", UNTOUCHED, tables.source_bytes, tables.weights,
                   longest);
        write_size(page, "Embedding and head now", PACKED, tables.bytes, tables.weights, longest);
    }
    write_size(page, "Other tensors", UNTOUCHED, (double)facts->other_bytes, NAN, longest);
    write_size(page, "Store on disk", PACKED, disk, NAN, longest);
    fputs("</table></div></section>\n", page);
}

void nw_write_settings(FILE *page, const nw_facts *facts)
{
    nw_html_section(page, "Settings", "All that decided the result. Inputs appear as their fingerprints.");
    fputs("<dl class=\"pairs\">\n", page);
    const char *key;
    json_t *settings = json_object_get(facts->description, "settings"), *value;
    json_object_foreach(settings, key, value)
    {
        char *spelt = json_dumps(value, JSON_ENCODE_ANY | JSON_REAL_PRECISION(8));
        nw_html_tile(page, key, json_is_string(value) ? json_string_value(value) : spelt);
        free(spelt);
    }
    fputs("</dl></section>\n", page);
}

void nw_write_layers(FILE *page, const nw_facts *facts)
{
    if (!facts->layer_count)
        return;
    nw_html_section(page, "Every matrix", "Shapes are outputs × inputs.");
    fprintf(page, "<details><summary>Show all %lld</summary>", (long long)facts->row_count);
    begin_matrix_table(page);
    for (const nw_layer_facts *layer = facts->rows; layer < facts->rows + facts->row_count; layer++) {
        fputs("<tr><td>", page);
        nw_chart_key(page, nw_kind_colour(layer->kind), layer->name);
        if (layer->experts)
            fprintf(page, " · %lld experts", (long long)layer->experts);
        if (layer->blended)
            fprintf(page, ", %lld blended", (long long)layer->blended);
        fputs("</td>", page);
        end_matrix_row(page, layer);
    }
    fputs("</table></div></details></section>\n", page);
}
