#include "model/tokenizer.h"

#include <stdlib.h>

#include "base/numbers.h"
#include "store/source.h"

static nw_status refuse_missing_tokenizer(const char *model)
{
    static const char *const older_files[] = {"tokenizer.model", "vocab.json", "merges.txt", "tekken.json"};
    for (size_t i = 0; i < NW_COUNT(older_files); i++) {
        char *bytes = NULL;
        int64_t size;
        bool is_there = nw_read_side_file(model, older_files[i], &bytes, &size) == NW_OK && bytes;
        free(bytes);
        if (is_there)
            return nw_fail(NW_BAD_INPUT,
                           "%s: there is %s but no tokenizer.json; download it with the model, or make it: "
                           "python -c \"import transformers as t; "
                           "t.AutoTokenizer.from_pretrained('FOLDER').save_pretrained('FOLDER')\"",
                           model, older_files[i]);
    }
    return nw_fail(NW_BAD_INPUT, "%s: there is no tokenizer.json; download it into the model's folder",
                   model);
}

nw_status nw_load_tokenizer(const char *model, nw_tokenizer **tokenizer)
{
    char *json = NULL, *config = NULL;
    int64_t json_size = 0, config_size = 0;
    *tokenizer = NULL;
    nw_status status = nw_read_side_file(model, "tokenizer.json", &json, &json_size);
    if (status == NW_OK && !json)
        status = refuse_missing_tokenizer(model);
    if (status == NW_OK)
        status = nw_read_side_file(model, "tokenizer_config.json", &config, &config_size);
    if (status == NW_OK)
        status = nw_tokenizer_parse(json, json_size, config, config_size, model, tokenizer);
    free(json);
    free(config);
    return status;
}
