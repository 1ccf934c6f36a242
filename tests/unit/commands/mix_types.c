/* Prints, for a model's folder, a line "MIX TENSOR TYPE" for each tensor that each mix compresses. It is the
 * recipe of `compress --mix` without the work. */
#include <stdio.h>

#include "commands/job.h"
#include "export/gguf/mix.h"
#include "recipe/recipe.h"

static void print(int mix, const nw_slot *slot, int64_t block, const nw_choice *choice)
{
    printf("%s %s %s\n", nw_mix_names[mix], nw_gguf_name(slot, block).text,
           nw_gguf_type_names[choice->layout.type]);
}

static nw_status print_mix(const nw_model *model, int mix)
{
    nw_job job = nw_job_default();
    job.recipe.settings.method = NW_METHOD_GGUF;
    job.recipe.mix = mix;
    nw_recipe recipe = {0};
    const nw_status status = nw_recipe_resolve(&job.recipe, model, &recipe);
    for (int64_t block = 0; status == NW_OK && block < model->config.blocks; block++)
        for (int matrix = 0; matrix < model->blocks[block].matrix_count; matrix++)
            print(mix, &model->blocks[block].slots[matrix], block, &recipe.blocks[block][matrix]);
    for (nw_outer table = 0; status == NW_OK && table < NW_OUTERS; table++)
        if (nw_recipe_compresses(&recipe, table))
            print(mix, &model->outer[nw_head_is_embedding(model) ? NW_EMBEDDING : table], -1,
                  &recipe.outer[table]);
    nw_recipe_free(&recipe);
    return status;
}

int main(int count, char **arguments)
{
    nw_model model = {0};
    nw_status status =
        count == 2 ? nw_model_open(arguments[1], &model) : nw_fail(NW_BAD_INPUT, "give a model");
    for (int mix = 0; status == NW_OK && nw_mix_names[mix]; mix++)
        status = print_mix(&model, mix);
    if (status != NW_OK)
        fprintf(stderr, "%s\n", nw_message());
    nw_model_close(&model);
    return (int)status;
}
