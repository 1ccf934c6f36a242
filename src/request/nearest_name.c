#include "request/nearest_name.h"

#include <ctype.h>
#include <string.h>

#include "base/numbers.h"

enum { LONGEST = 40, EDIT_COST = 2 };

/* Insertions, deletions, replacements and swaps of neighbours. */
static int64_t edit_distance(const char *typed, size_t typed_length, const char *name, size_t name_length)
{
    int64_t distance[LONGEST + 1][LONGEST + 1];
    for (size_t i = 0; i <= typed_length; i++)
        for (size_t j = 0; j <= name_length; j++) {
            int64_t least = (int64_t)(i + j);
            if (i > 0 && j > 0) {
                bool differs = tolower((unsigned char)typed[i - 1]) != name[j - 1];
                least = nw_min(distance[i - 1][j - 1] + differs,
                               nw_min(distance[i - 1][j], distance[i][j - 1]) + 1);
            }
            if (i > 1 && j > 1 && typed[i - 1] == name[j - 2] && typed[i - 2] == name[j - 1])
                least = nw_min(least, distance[i - 2][j - 2] + 1);
            distance[i][j] = least;
        }
    return distance[typed_length][name_length];
}

void nw_nearest_name_offer(nw_nearest_name *search, const char *name)
{
    size_t typed_length = strnlen(search->typed, LONGEST), name_length = strnlen(name, LONGEST);
    int64_t cost = EDIT_COST * edit_distance(search->typed, typed_length, name, name_length);
    /* A shortened or spelt-out name ("iter", "calibration") is likelier than two slips. */
    size_t shorter = typed_length < name_length ? typed_length : name_length;
    if (shorter >= 3 && strncmp(search->typed, name, shorter) == 0)
        cost = nw_min(cost, EDIT_COST + 1);
    if (!search->best || cost < search->cost) {
        search->best = name;
        search->cost = (int)cost;
    }
}
