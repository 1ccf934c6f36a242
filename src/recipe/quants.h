/* The entries of `nowag quantize`: each a name for the best recipe that we know for one kind of file. */
#pragma once

#include "recipe/options.h"

typedef struct {
    char name[24]; /* as we spell it */
    nw_recipe_options recipe;
} nw_quant;

typedef struct {
    const nw_quant *items;
    int64_t count;
} nw_quants;

/* VQ2, VQ3, a mix or a scheme, in any letter case. False if it is none of them. */
bool nw_quant_named(const char *name, nw_quant *quant);

/* The best GGUF of at most that size. */
nw_quant nw_quant_of_size(int64_t bytes);
