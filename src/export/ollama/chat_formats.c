#include "export/ollama/chat_formats.h"

#include "base/numbers.h"
#include "ollama/go_templates.h"

/* A line that gives a variable of the later parts its value. */
#define SET(name, value) "{{- $" name " := " value " }}\n"

/* What tool_turns.gotmpl needs to be told. */
#define MARKS(open, close) SET("open", open) SET("close", close)
#define AFTER_ROLES(usual, of_tools) SET("after_role", usual) SET("after_tool_role", of_tools)
#define THOUGHT(thinks, opens_thought) SET("thinks", thinks) SET("opens_thought", opens_thought)
#define QWEN_TURNS(thinks, opens_thought)                                                                    \
    MARKS("`<|im_start|>`", "\"<|im_end|>\\n\"") AFTER_ROLES("\"\\n\"", "``") THOUGHT(thinks, opens_thought)
#define GRANITE_TURNS                                                                                        \
    MARKS("`<|start_of_role|>`", "\"<|end_of_text|>\\n\"")                                                   \
    AFTER_ROLES("`<|end_of_role|>`", "$after_role") THOUGHT("false", "false")

static const nw_chat_format formats[] = {
    {.name = "ChatML",
     .fingerprints = {0x6d61fd7d69eb7ffd},
     .passages = {"default_turn"},
     .parts = {GO_CHATML},
     .stop = "<|im_end|>"},
    {.name = "SmolLM3",
     .fingerprints = {0x6ec0eb124b886ac3, 0x564ccff6d1d53007},
     .passages = {"cutoff", "default_thinking", "default_plain"},
     .parts = {GO_TRIM, GO_DATE, GO_THOUGHT_TAGS, GO_SMOLLM3},
     .stop = "<|im_end|>"},
    {.name = "Qwen2.5",
     .fingerprints = {0x9cf8fe0a712199d6},
     .passages = {"default_system", "before_tools", "after_tools", "default_turn"},
     .parts = {GO_TRIM, GO_JSON, QWEN_TURNS("false", "false"), GO_QWEN2_5, GO_TOOL_TURNS},
     .stop = "<|im_end|>"},
    {.name = "Qwen3",
     .fingerprints = {0x9cf64dea104757a3, 0x42e812ca618c57fc},
     .passages = {"before_tools", "after_tools"},
     .parts = {GO_TRIM, GO_JSON, GO_THOUGHT_TAGS, QWEN_TURNS("true", "false"), GO_QWEN3, GO_TOOL_TURNS},
     .stop = "<|im_end|>"},
    {.name = "Qwen3 Instruct",
     .fingerprints = {0x4cbd74c38c64af7f},
     .passages = {"before_tools", "after_tools"},
     .parts = {GO_TRIM, GO_JSON, QWEN_TURNS("false", "false"), GO_QWEN3, GO_TOOL_TURNS},
     .stop = "<|im_end|>"},
    {.name = "Qwen3 Thinking",
     .fingerprints = {0xd9b3be79a2c512dc},
     .passages = {"before_tools", "after_tools"},
     .parts = {GO_TRIM, GO_JSON, GO_THOUGHT_TAGS, QWEN_TURNS("true", "true"), GO_QWEN3, GO_TOOL_TURNS},
     .stop = "<|im_end|>"},
    {.name = "Granite 4",
     .fingerprints = {0x971bfae9686c35b8},
     .passages = {"before_tools", "after_tools", [4] = "default_system"},
     .parts = {GO_TRIM, GO_JSON, GRANITE_TURNS, GO_GRANITE4, GO_TOOL_TURNS},
     .stop = "<|end_of_text|>"},
    {.name = "Llama 3",
     .fingerprints = {0xa1343305f6af23d3, 0x37454752a87afc51},
     .parts = {GO_TRIM, GO_LLAMA3},
     .stop = "<|eot_id|>",
     .starts_with_bos = true},
    {.name = "Llama 3.1",
     .fingerprints = {0x46ab65b0ca6c6cbb},
     .passages = {"date", "cutoff", [6] = "tools_1", "tools_2", "tools_3", "tools_4"},
     .parts = {GO_TRIM, GO_JSON, GO_LLAMA3_1},
     .stop = "<|eot_id|>",
     .starts_with_bos = true},
    {.name = "Llama 3.2",
     .fingerprints = {0x4e5beeaa6e49bed1},
     .passages = {[1] = "cutoff", [6] = "tools_1", "tools_2", "tools_3", "tools_4"},
     .parts = {GO_TRIM, GO_JSON, GO_DATE, SET("date", "print $day ` ` (slice $month 0 3) ` ` $year"),
               GO_LLAMA3_1},
     .stop = "<|eot_id|>",
     .starts_with_bos = true},
    {.name = "Gemma",
     .fingerprints = {0xae14bc0b6e622ca4, 0x863f2101854baed1},
     .parts = {GO_TRIM, GO_GEMMA},
     .stop = "<end_of_turn>",
     .starts_with_bos = true},
    {.name = "Mistral 0.1",
     .fingerprints = {0xdda76534c6a7ae84},
     .parts = {SET("space", "``"), GO_MISTRAL},
     .starts_with_bos = true},
    {.name = "Mistral 0.2",
     .fingerprints = {0xb533f1c183461b50, 0xb7a14f524ec9933a},
     .parts = {SET("space", "` `"), GO_MISTRAL},
     .starts_with_bos = true},
    {.name = "Mistral 0.3",
     .fingerprints = {0xfe50500e0246feb8},
     .parts = {GO_TRIM, GO_JSON, SET("space", "` `"), GO_MISTRAL_TOOLS},
     .starts_with_bos = true},
    {.name = "Mistral Nemo",
     .fingerprints = {0xab2cdda4ed1b6c10},
     .parts = {GO_TRIM, GO_JSON, SET("space", "``"), GO_MISTRAL_TOOLS},
     .starts_with_bos = true},
};

const nw_chat_format *nw_chat_format_for(uint64_t fingerprint)
{
    for (size_t i = 0; i < NW_COUNT(formats); i++)
        for (int revision = 0; revision < NW_MOST_REVISIONS && formats[i].fingerprints[revision]; revision++)
            if (formats[i].fingerprints[revision] == fingerprint)
                return &formats[i];
    return NULL;
}
