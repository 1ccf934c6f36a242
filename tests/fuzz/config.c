/* The input is a config.json. */
#include "model/config.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    nw_config config;
    if (nw_config_parse((const char *)data, (int64_t)size, "config.json", &config) != NW_OK)
        return 0;
    if (config.blocks < 1 || config.kv_heads < 1 || config.heads % config.kv_heads != 0)
        abort();
    for (int slot = 0; slot < NW_SLOTS; slot++) {
        nw_layout layout = nw_slot_layout(&config, slot);
        if (layout.rows < 0 || (layout.rows > 0 && nw_layout_bytes(&layout) <= 0))
            abort();
    }
    return 0;
}
