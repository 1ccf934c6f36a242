#include "request/values.h"

#include <ctype.h>
#include <errno.h>
#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "base/numbers.h"
#include "request/request.h"

/* The readers move *text past what they take, and are stricter than strtod: no sign, space, hex or "nan". */

static bool read_integer(const char **text, int64_t *value)
{
    if (!isdigit((unsigned char)**text))
        return false;
    char *end;
    errno = 0;
    *value = strtoll(*text, &end, 10);
    *text = end;
    return errno == 0;
}

static bool read_real(const char **text, double *value)
{
    /* A program that embeds us may have set a locale with a decimal comma. */
    locale_t plain = newlocale(LC_ALL_MASK, "C", (locale_t)0);
    if (!plain)
        return false;
    const char *start = *text;
    char *end;
    *value = strtod_l(start, &end, plain);
    freelocale(plain);
    *text = end;
    return end > start && strspn(start, "+-") == 0 &&
           strspn(start, "0123456789.eE+-") >= (size_t)(end - start);
}

static bool read_character(const char **text, char wanted)
{
    if (**text != wanted)
        return false;
    ++*text;
    return true;
}

static int find_word(const char *const *words, const char *text)
{
    for (int position = 0; words[position]; position++)
        if (strcasecmp(words[position], text) == 0)
            return position;
    return -1;
}

static bool parse_flag(const char *text, bool *value)
{
    static const char *const words[] = {"false", "true", "no", "yes", "off", "on", "0", "1", NULL};
    int position = find_word(words, text);
    *value = position % 2 == 1;
    return position >= 0;
}

static bool parse_size(const char *text, double *bytes)
{
    static const char prefixes[] = "KMGT";
    static const char *const endings[] = {"", "B", "iB", NULL};
    if (!read_real(&text, bytes))
        return false;
    read_character(&text, ' ');
    const char *prefix = *text ? strchr(prefixes, toupper((unsigned char)*text)) : NULL;
    if (prefix) {
        *bytes *= (double)(1LL << 10 * (prefix - prefixes + 1));
        text++;
    }
    return find_word(endings, text) >= 0;
}

/* Slurm's [DAYS-]HOURS:MINUTES:SECONDS. Its shorter forms are too easily misread. */
static bool parse_clock(const char *text, double *total)
{
    int64_t days = 0, hours, minutes, seconds;
    if (strchr(text, '-') && !(read_integer(&text, &days) && read_character(&text, '-')))
        return false;
    if (!(read_integer(&text, &hours) && read_character(&text, ':') && read_integer(&text, &minutes) &&
          read_character(&text, ':') && read_integer(&text, &seconds)))
        return false;
    *total = (((double)days * 24 + (double)hours) * 60 + (double)minutes) * 60 + (double)seconds;
    return !*text && minutes < 60 && seconds < 60;
}

static bool parse_duration(const char *text, double *seconds)
{
    static const char *const units[] = {"", "s", "m", "min", "h", "d", NULL};
    static const double unit_seconds[] = {1, 1, 60, 60, 3600, 86400};
    if (strchr(text, ':'))
        return parse_clock(text, seconds);
    if (!read_real(&text, seconds))
        return false;
    read_character(&text, ' ');
    int unit = find_word(units, text);
    if (unit >= 0)
        *seconds *= unit_seconds[unit];
    return unit >= 0;
}

static bool parse_sparsity(const char *text, nw_sparsity *sparsity)
{
    if (strchr(text, ':')) {
        int64_t keep, group;
        if (!(read_integer(&text, &keep) && read_character(&text, ':') && read_integer(&text, &group)) ||
            *text || keep < 1 || keep > group || group > INT32_MAX)
            return false;
        *sparsity = (nw_sparsity){.keep = (int32_t)keep, .group = (int32_t)group};
        return true;
    }
    *sparsity = (nw_sparsity){0};
    if (!read_real(&text, &sparsity->fraction))
        return false;
    if (read_character(&text, '%'))
        sparsity->fraction /= 100;
    return !*text && sparsity->fraction < 1;
}

static bool parse_shares(const char *text, nw_shares *shares, nw_pool *pool)
{
    const double largest = 1e15;
    double *items = NW_NEW(pool, double, (int64_t)strlen(text) / 2 + 1);
    *shares = (nw_shares){items, 0};
    if (!items)
        return true; /* the pool has the failure */
    do {
        double share = 0;
        read_character(&text, ' ');
        if (!read_real(&text, &share) || share <= 0 || share > largest)
            return false;
        items[shares->count++] = share;
    } while (read_character(&text, ','));
    return !*text;
}

static bool parse_quant(const char *text, nw_quant *quant)
{
    double bytes = 0;
    if (nw_quant_named(text, quant))
        return true;
    if (!parse_size(text, &bytes) || bytes < 1 || bytes > 0x1p60)
        return false;
    *quant = nw_quant_of_size((int64_t)bytes);
    return true;
}

/* An entry that is there already is not added again. */
static bool parse_quants(const char *text, nw_quants *quants, nw_pool *pool)
{
    nw_quant *items = NW_NEW(pool, nw_quant, quants->count + (int64_t)strlen(text) / 2 + 1);
    if (!items)
        return true; /* the pool has the failure */
    for (int64_t entry = 0; entry < quants->count; entry++)
        items[entry] = quants->items[entry];
    quants->items = items;
    do {
        char word[64];
        text += strspn(text, " ");
        const size_t length = strcspn(text, ",");
        size_t used = length;
        while (used > 0 && text[used - 1] == ' ')
            used--;
        (void)snprintf(word, sizeof word, "%.*s", (int)used, text);
        if (used >= sizeof word || !parse_quant(word, &items[quants->count]))
            return false;
        bool is_new = true;
        for (int64_t entry = 0; entry < quants->count; entry++)
            is_new &= strcmp(items[entry].name, items[quants->count].name) != 0;
        quants->count += is_new;
        text += length;
    } while (read_character(&text, ','));
    return true;
}

static bool in_range(const nw_option *option, double value)
{
    return value >= option->least && value <= option->most;
}

/* No shell has seen a path in a job file, or after "=". */
static const char *expand_home(const char *path, nw_pool *pool)
{
    const char *home = getenv("HOME");
    if (!home || strncmp(path, "~/", 2) != 0)
        return path;
    size_t size = strlen(home) + strlen(path);
    char *expanded = NW_NEW(pool, char, (int64_t)size);
    if (expanded)
        snprintf(expanded, size, "%s%s", home, path + 1);
    return expanded;
}

static void append(nw_strings *list, const char *item, nw_pool *pool)
{
    /* The capacity is the next power of two. */
    if ((list->count & (list->count - 1)) == 0) {
        const char **items = NW_NEW(pool, const char *, nw_max(1, 2 * list->count));
        if (!items)
            return;
        if (list->count > 0)
            memcpy(items, list->items, (size_t)list->count * sizeof *items);
        list->items = items;
    }
    list->items[list->count++] = item;
}

static bool parse_into(const nw_option *option, const char *text, void *field, nw_pool *pool)
{
    double bytes;
    switch (option->kind) {
    case NW_VALUE_FLAG:
        return parse_flag(text, field);
    case NW_VALUE_TEXT:
        *(const char **)field = text;
        return true;
    case NW_VALUE_PATH:
        *(const char **)field = expand_home(text, pool);
        return *text;
    case NW_VALUE_PATHS:
        append(field, expand_home(text, pool), pool);
        return *text;
    case NW_VALUE_INTEGER:
        return read_integer(&text, field) && !*text && in_range(option, (double)*(int64_t *)field);
    case NW_VALUE_SIZE:
        if (!parse_size(text, &bytes) || !in_range(option, bytes))
            return false;
        *(int64_t *)field = (int64_t)bytes;
        return true;
    case NW_VALUE_REAL:
        return read_real(&text, field) && !*text && in_range(option, *(double *)field);
    case NW_VALUE_DURATION:
        return parse_duration(text, field) && in_range(option, *(double *)field);
    case NW_VALUE_CHOICE:
        *(int *)field = find_word(option->choices, text);
        return *(int *)field >= 0;
    case NW_VALUE_SPARSITY:
        return parse_sparsity(text, field);
    case NW_VALUE_SHARES:
        return parse_shares(text, field, pool);
    case NW_VALUE_QUANTS:
        return parse_quants(text, field, pool);
    }
    return false;
}

static nw_option_text list_choices(const nw_option *option, const char *separator)
{
    nw_option_text list = {""};
    for (const char *const *choice = option->choices; choice && *choice; choice++) {
        size_t used = strlen(list.text);
        snprintf(list.text + used, sizeof list.text - used, "%s%s", used ? separator : "", *choice);
    }
    return list;
}

static nw_option_text expectation(const nw_option *option)
{
    static const char *const phrases[] = {
        [NW_VALUE_FLAG] = "true or false",
        [NW_VALUE_PATH] = "a path",
        [NW_VALUE_PATHS] = "a path",
        [NW_VALUE_SIZE] = "a size such as 512M or 8G",
        [NW_VALUE_DURATION] = "a time such as 900, 15m, 2h or 1-12:00:00",
        [NW_VALUE_SPARSITY] = "a fraction below 1 such as 0.5, or N:M such as 2:4 (N kept in every M)",
        [NW_VALUE_SHARES] = "a number above 0 for each --calib, such as 3,1",
        [NW_VALUE_QUANTS] = "a list of VQ2, VQ3, mixes, sizes and schemes, such as VQ2,Q4_K_M,12G,NVFP4",
    };
    if (option->kind == NW_VALUE_CHOICE)
        return list_choices(option, option->placeholder ? ", " : "|");
    nw_option_text phrase;
    if (option->kind == NW_VALUE_INTEGER)
        snprintf(phrase.text, sizeof phrase.text, "a whole number from %.0f to %.10g", option->least,
                 option->most);
    else if (option->kind == NW_VALUE_REAL)
        snprintf(phrase.text, sizeof phrase.text, "a number from %g to %g", option->least, option->most);
    else
        snprintf(phrase.text, sizeof phrase.text, "%s", phrases[option->kind]);
    return phrase;
}

nw_status nw_option_assign(const nw_option *option, const char *text, nw_request *request)
{
    if (!parse_into(option, text, (char *)request + option->offset, &request->pool))
        return nw_fail(NW_BAD_INPUT, "expects %s, not \"%.200s\"", expectation(option).text, text);
    return nw_pool_status(&request->pool);
}

nw_option_text nw_option_placeholder(const nw_option *option)
{
    if (!option->placeholder)
        return list_choices(option, "|");
    nw_option_text placeholder;
    snprintf(placeholder.text, sizeof placeholder.text, "%s", option->placeholder);
    return placeholder;
}

nw_option_text nw_option_default(const nw_option *option)
{
    const nw_request defaults = {.job = nw_job_default(), .peer_timeout = NW_PEER_TIMEOUT};
    const void *field = (const char *)&defaults + option->offset;
    nw_option_text shown = {""};
    if (option->fallback)
        snprintf(shown.text, sizeof shown.text, "%s", option->fallback);
    else if (option->kind == NW_VALUE_CHOICE)
        snprintf(shown.text, sizeof shown.text, "%s", option->choices[*(const int *)field]);
    else if (option->kind == NW_VALUE_INTEGER)
        snprintf(shown.text, sizeof shown.text, "%lld", (long long)*(const int64_t *)field);
    else if (option->kind == NW_VALUE_REAL || option->kind == NW_VALUE_DURATION)
        snprintf(shown.text, sizeof shown.text, "%g", *(const double *)field);
    else if (option->kind == NW_VALUE_SPARSITY)
        snprintf(shown.text, sizeof shown.text, "%g", ((const nw_sparsity *)field)->fraction);
    return shown;
}
