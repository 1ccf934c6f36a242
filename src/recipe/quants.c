#include "recipe/quants.h"

#include <stdio.h>
#include <strings.h>

#include "encoding/scheme.h"
#include "export/gguf/mix.h"
#include "recipe/schemes.h"

static nw_quant refined(const char *name, nw_method method)
{
    nw_quant quant = {.recipe = nw_recipe_options_default()};
    (void)snprintf(quant.name, sizeof quant.name, "%s", name);
    quant.recipe.settings.method = method;
    quant.recipe.settings.bits = nw_default_bits(method);
    quant.recipe.settings.refine = true;
    return quant;
}

static int find_name(const char *const *names, const char *name)
{
    for (int position = 0; names[position]; position++)
        if (strcasecmp(names[position], name) == 0)
            return position;
    return -1;
}

bool nw_quant_named(const char *name, nw_quant *quant)
{
    static const char *const vq_names[] = {"VQ2", "VQ3", NULL};
    enum { INDEX_BITS = 12, FEWEST_VQ_BITS = 2 };
    const int vq = find_name(vq_names, name), mix = find_name(nw_mix_names, name),
              scheme = find_name(nw_scheme_names, name);
    nw_settings *settings = &quant->recipe.settings;
    if (vq >= 0) {
        *quant = refined(vq_names[vq], NW_METHOD_VQ);
        settings->bits = FEWEST_VQ_BITS + vq;
        settings->dim = INDEX_BITS / (FEWEST_VQ_BITS + vq);
    } else if (mix >= 0) {
        *quant = refined(nw_mix_names[mix], NW_METHOD_GGUF);
        quant->recipe.mix = mix;
    } else if (scheme >= 0) {
        *quant = refined(nw_scheme_names[scheme], NW_METHOD_SCHEME);
        settings->scheme = scheme;
        nw_follow_scheme(settings, false);
    }
    return vq >= 0 || mix >= 0 || scheme >= 0;
}

nw_quant nw_quant_of_size(int64_t bytes)
{
    static const char *const units[] = {"B", "K", "M", "G", "T"};
    int unit = 0;
    while (unit < 4 && bytes >> 10 * (unit + 1) > 0)
        unit++;
    /* In whole numbers, since a program that embeds us may have set a locale with a decimal comma. */
    const long long thousandths = (long long)((double)bytes / (double)(1LL << 10 * unit) * 1000 + 0.5);
    char number[20], name[24];
    int length =
        snprintf(number, sizeof number, "%d.%03d", (int)(thousandths / 1000), (int)(thousandths % 1000));
    while (number[length - 1] == '0')
        length--;
    length -= number[length - 1] == '.';
    (void)snprintf(name, sizeof name, "%.*s%s", length, number, units[unit]);
    nw_quant quant = refined(name, NW_METHOD_GGUF);
    quant.recipe.target_size = bytes;
    return quant;
}
