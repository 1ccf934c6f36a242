/* The input is a config.json. */
#include "fuzz.h"
#include "model/shape.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    nw_config config;
    if (nw_config_parse((const char *)data, (int64_t)size, "config.json", &config) != NW_OK)
        return 0;
    if (config.blocks < 1 || config.kv_heads < 1 || config.heads % config.kv_heads != 0)
        abort();
    nw_pool pool = {0};
    nw_block_shape shape;
    if (nw_block_describe(&config, config.blocks - 1, &pool, &shape) != NW_OK)
        abort();
    for (int slot = 0; slot < shape.slot_count; slot++) {
        nw_layout layout = shape.slots[slot].layout;
        if (layout.rows < 0 || (layout.rows > 0 && nw_layout_bytes(&layout) <= 0))
            abort();
    }
    nw_pool_free(&pool);
    return 0;
}
