#include "request/options.h"

#include <string.h>

#include "base/numbers.h"
#include "commands/plan/planned.h"
#include "encoding/scheme.h"
#include "export/export.h"
#include "export/gguf/mix.h"
#include "request/request.h"

/* clang-format off */
const nw_command nw_commands[NW_COMMANDS] = {
    {NW_COMMAND_QUANTIZE, "quantize", {"MODEL", "FOLDER"}, {{"calib"}, {"quants"}},
     "make a folder of compressed models, scored and ready to publish",
     "All are refined, from one calibration. Run the same command again, on any number of ranks, to resume; "
     "with more --quants, it makes only those.", .stoppable = true},
    {NW_COMMAND_COMPRESS, "compress", {"MODEL", "STORE"}, {{"calib", "stats"}},
     "compress a model into a store",
     "Run the same command again, on any number of ranks, to resume.", .stoppable = true},
    {NW_COMMAND_PLAN, "plan", {"MODEL", "[STORE]"}, {{NULL}},
     "predict the memory, disk and time of a long command, and fit it to a cluster",
     "Takes that command's options, measures this CPU for a few seconds, and suggests an sbatch line. "
     "MODEL may be a bare config.json, and STORE is the command's output.", .stoppable = false},
    {NW_COMMAND_EVAL, "eval", {"MODEL"}, {{"text", "task"}},
     "measure perplexity or zero-shot accuracy",
     "Perplexity is over whole windows that do not overlap, from the start of the text. "
     "MODEL may also be an MLX folder, or a GGUF with --against the model that it was made from.", .stoppable = true},
    {NW_COMMAND_FINETUNE, "finetune", {"STORE", "OUT"}, {{"dense"}, {"calib"}},
     "fine-tune a store block by block, into a new store",
     "Run the same command again to resume.", .stoppable = true},
    {NW_COMMAND_DISTILL, "distill", {"STORE", "OUT"}, {{"dense"}, {"calib"}},
     "train a store's scales and norms on the dense model's predictions, into a new store",
     "Codes, masks and size stay as they are. Run the same command again, on any number of ranks, to resume.",
     .stoppable = true},
    {NW_COMMAND_STATS, "stats", {"MODEL", "FILE"}, {{"calib"}},
     "calibrate once, for compress --stats",
     "FILE is a llama.cpp importance matrix (GGUF).", .stoppable = true},
    {NW_COMMAND_IMPORT, "import", {"MODEL", "STORE"}, {{NULL}},
     "turn a Hugging Face folder into a store",
     "Nothing is lost. The other commands also read a Hugging Face folder as it is.", .stoppable = true},
    {NW_COMMAND_EXPORT, "export", {"STORE", "FOLDER|FILE.gguf"}, {{NULL}},
     "write a store as a Hugging Face folder, or as a GGUF for llama.cpp",
     "In a folder, tensors are expanded, and get the names and layouts of the source. A GGUF keeps "
     "llama.cpp's block formats as they are.", .stoppable = true},
    {NW_COMMAND_INFO, "info", {"STORE"}, {{NULL}},
     "show a store's state, history, settings, sizes and errors",
     "The store may be unfinished, or in use by a running job.", .stoppable = false},
    {NW_COMMAND_REPORT, "report", {"STORE", "PAGE.html"}, {{NULL}},
     "describe a store in one HTML page",
     "With --dense, the page has pictures of the weights.", .stoppable = false},
    {NW_COMMAND_GENERATE, "generate", {"MODEL"}, {{"prompt"}},
     "continue a prompt, straight from the packed weights",
     "The speed goes to stderr.", .stoppable = false},
    {NW_COMMAND_TOKENIZE, "tokenize", {"MODEL"}, {{"text"}},
     "print the token ids of a text as a JSON array",
     "Needs only the tokenizer's files.", .stoppable = false},
};

#define ONLY(command) (1U << NW_COMMAND_##command)
#define JOB(field) offsetof(nw_request, job.field)

enum {
    EVERY = (1U << NW_COMMANDS) - 1,
    COMPRESSING = ONLY(COMPRESS) | ONLY(PLAN),
    PUBLISHING = ONLY(QUANTIZE) | ONLY(PLAN),
    TRAINING = ONLY(FINETUNE) | ONLY(DISTILL) | ONLY(PLAN),
    CALIBRATING = COMPRESSING | TRAINING | ONLY(STATS) | ONLY(QUANTIZE),
    SCORING = ONLY(EVAL) | ONLY(PLAN),
    SWEEPING = CALIBRATING | ONLY(EVAL),
    CONVERTING = ONLY(IMPORT) | ONLY(EXPORT),
    WRITING = CALIBRATING | CONVERTING | ONLY(REPORT),

    QUANTIZING = 1U << NW_METHOD_VQ,
    ROUNDING = 1U << NW_METHOD_INTEGER,
    SCHEMES = 1U << NW_METHOD_SCHEME,
    BLOCKS = 1U << NW_METHOD_GGUF,
    PRUNING = 1U << NW_METHOD_PRUNE | 1U << NW_METHOD_WANDA | 1U << NW_METHOD_MAGNITUDE,
    NORMALIZING = 1U << NW_METHOD_VQ | 1U << NW_METHOD_PRUNE,

    MANY = 1 << 24,
};

#define NAME_OF(name, planner) name,
const char *const nw_planned_names[] = {NW_PLANNED_COMMANDS(NAME_OF) NULL};
static const char *const pick_names[] = {"random", "first", NULL};
static const char *const bos_names[] = {"tokenizer", "none", NULL};
static const char *const protocol_names[] = {"whole", "llama.cpp", NULL};
static const char *const dtype_names[] = {"f32", "f16", "bf16", NULL};

const nw_option nw_options[] = {
    {"model", "PATH", NW_VALUE_PATH, JOB(model), EVERY, "the first operand", .operand = true},
    {"output", "PATH", NW_VALUE_PATH, JOB(output), WRITING, "the second operand", .operand = true},

    {"command", NULL, NW_VALUE_CHOICE, JOB(plan.command), ONLY(PLAN),
     "the command to plan; for distill and finetune, MODEL is the store, or the dense model with compress's options",
     .choices = nw_planned_names},
    {"partition", "NAME", NW_VALUE_TEXT, JOB(plan.site.partition), ONLY(PLAN),
     "the Slurm partition; Slurm is asked for whichever of the next three is not given", .fallback = NULL},
    {"cores-per-node", "N", NW_VALUE_INTEGER, JOB(plan.site.cores), ONLY(PLAN),
     "cores of a node; the plan chooses the ranks and threads", "this machine's", .least = 1, .most = 4096},
    {"memory-per-node", "SIZE", NW_VALUE_SIZE, JOB(plan.site.memory), ONLY(PLAN),
     "memory of a node, as 192G", "no limit", .least = 1, .most = 0x1p50},
    {"max-time", "TIME", NW_VALUE_DURATION, JOB(plan.site.max_time), ONLY(PLAN),
     "the queue's time limit, as 24h or 1-00:00:00", "none", .least = 1, .most = 1e9},
    {"nodes", "N", NW_VALUE_INTEGER, JOB(plan.nodes), ONLY(PLAN),
     "nodes to plan for", "chosen", .least = 1, .most = 1 << 16},
    {"account", "NAME", NW_VALUE_TEXT, JOB(plan.site.account), ONLY(PLAN),
     "the Slurm account, for the sbatch line", .fallback = NULL},
    {"ranks", "N", NW_VALUE_INTEGER, JOB(plan.ranks), ONLY(PLAN),
     "MPI ranks to plan for", "1, or chosen for the nodes", .least = 1, .most = 1 << 20},
    {"ranks-per-node", "N", NW_VALUE_INTEGER, JOB(plan.ranks_per_node), ONLY(PLAN),
     "how many of them share a node's memory and its link", "1, or chosen", .least = 1, .most = 1 << 20},
    {"network", "RATE", NW_VALUE_SIZE, JOB(plan.network), ONLY(PLAN),
     "bytes a second that each node's link carries each way", "5G", .least = 1, .most = 0x1p60},
    {"file-system", "RATE", NW_VALUE_SIZE, JOB(plan.file_system), ONLY(PLAN),
     "bytes a second that all nodes together can read or write", "10G", .least = 1, .most = 0x1p60},
    {"hidden-model", NULL, NW_VALUE_FLAG, JOB(plan.hidden_model), ONLY(PLAN),
     "only rank 0 can see the model, so it sends the others their experts", .fallback = NULL},
    {"typical-core", NULL, NW_VALUE_FLAG, JOB(plan.typical_core), ONLY(PLAN),
     "plan for cores of 60 GFLOP/s, without timing this CPU", .fallback = NULL},

    {"quants", "LIST", NW_VALUE_QUANTS, JOB(quantize.quants), PUBLISHING,
     "what to make, as VQ2,Q4_K_M,12G,NVFP4: NoWag-VQ, a GGUF mix, the best GGUF of a size, or a scheme",
     .fallback = NULL},
    {"distill", NULL, NW_VALUE_FLAG, JOB(quantize.distills), PUBLISHING,
     "distill each model before it is written", .fallback = NULL},

    {"method", NULL, NW_VALUE_CHOICE, JOB(recipe.settings.method), COMPRESSING,
     "NoWag-VQ, NoWag-P, two pruning baselines, no compression, llama.cpp's formats, grouped integers, or a --scheme",
     .choices = nw_method_names},
    {"refine", NULL, NW_VALUE_FLAG, JOB(recipe.settings.refine), COMPRESSING,
     "use the full input covariance: a better model of the same size, for more time and memory",
     .fallback = NULL},
    {"bits", "B", NW_VALUE_REAL, JOB(recipe.settings.bits), COMPRESSING,
     "index bits per weight, where B times D must be whole; under int, 4 or 8", "2; under int, 4",
     .least = 0, .most = 16, .methods = QUANTIZING | ROUNDING},
    {"dim", "D", NW_VALUE_INTEGER, JOB(recipe.settings.dim), COMPRESSING,
     "weights in a subvector", .least = 1, .most = 16, .methods = QUANTIZING},
    {"iterations", "T", NW_VALUE_INTEGER, JOB(recipe.settings.iterations), COMPRESSING,
     "K-means iterations", .least = 0, .most = MANY, .methods = QUANTIZING},
    {"init", NULL, NW_VALUE_CHOICE, JOB(recipe.settings.init), COMPRESSING,
     "how K-means is seeded", .choices = nw_init_names, .methods = QUANTIZING},
    {"schedule", NULL, NW_VALUE_CHOICE, JOB(recipe.settings.schedule), COMPRESSING,
     "paper is T plain iterations; fast reaches the same loss sooner", .choices = nw_schedule_names,
     .methods = QUANTIZING},
    {"sparsity", "FRACTION|N:M", NW_VALUE_SPARSITY, JOB(recipe.settings.sparsity), COMPRESSING,
     "the share of weights to remove, or N kept in every M", .methods = PRUNING},
    {"normalize", NULL, NW_VALUE_CHOICE, JOB(recipe.settings.normalize), COMPRESSING,
     "which norms are divided out of a matrix", .choices = nw_normalize_names, .methods = NORMALIZING},
    {"type", "TYPE", NW_VALUE_CHOICE, JOB(recipe.settings.type), COMPRESSING,
     "one of llama.cpp's formats for every linear layer, as Q4_K or IQ2_XS; implies --method gguf", "none",
     .choices = nw_gguf_type_names, .methods = BLOCKS},
    {"mix", "NAME", NW_VALUE_CHOICE, JOB(recipe.mix), COMPRESSING,
     "the types that llama-quantize chooses under this name, as Q4_K_M; implies --method gguf", "none",
     .choices = nw_mix_names, .methods = BLOCKS},
    {"scheme", "NAME", NW_VALUE_CHOICE, JOB(recipe.settings.scheme), COMPRESSING,
     "a format for vLLM and SGLang, as NVFP4 or FP8_DYNAMIC, or for MLX, as MLX4; it chooses the method", "none",
     .choices = nw_scheme_names, .methods = ROUNDING | SCHEMES},
    {"group", "G", NW_VALUE_INTEGER, JOB(recipe.settings.group), COMPRESSING,
     "columns that share a scale", "128; for MLX, 64", .least = 1, .most = NW_MAX_BLOCK,
     .methods = ROUNDING | SCHEMES},
    {"embeddings", "TYPE", NW_VALUE_CHOICE, JOB(recipe.embeddings), COMPRESSING,
     "a llama.cpp format for the embedding table, under any method", "exact, or the mix's",
     .choices = nw_gguf_type_names},
    {"head", "TYPE", NW_VALUE_CHOICE, JOB(recipe.head), COMPRESSING,
     "likewise for the output head, and for a table that is both", "exact, or the mix's",
     .choices = nw_gguf_type_names},
    {"target-size", "SIZE", NW_VALUE_SIZE, JOB(recipe.target_size), COMPRESSING,
     "choose each tensor's setting for the best GGUF, or else store, of at most this size, as 22G", "none",
     .least = 1, .most = 0x1p60},
    {"target-bits", "B", NW_VALUE_REAL, JOB(recipe.target_bits), COMPRESSING,
     "the same, as the file's bits for each of the model's parameters", "none", .least = 0.01, .most = 64},
    {"allocate", NULL, NW_VALUE_FLAG, JOB(recipe.allocate), COMPRESSING,
     "the same, keeping the mean --sparsity, or the size that the other options give", .fallback = NULL},
    {"sensitivity", "FILE", NW_VALUE_PATH, JOB(recipe.sensitivity), COMPRESSING,
     "the measurement that those three choose by, and that prune weighs rows by; made if it does not exist",
     .fallback = "a file beside the store"},
    {"sensitivity-samples", "N", NW_VALUE_INTEGER, JOB(recipe.sensitivity_samples), COMPRESSING | PUBLISHING,
     "calibration windows that it is made on", "8192 tokens' worth, and at least 4", .least = 1, .most = MANY},
    {"refine-samples", "N", NW_VALUE_INTEGER, JOB(recipe.refine_samples), COMPRESSING | PUBLISHING,
     "windows that follow the compressed model under --refine", "chosen from the samples",
     .least = 1, .most = MANY},
    {"stats", "FILE", NW_VALUE_PATH, JOB(recipe.stats), COMPRESSING,
     "saved statistics or a llama.cpp imatrix, in place of --calib", .fallback = NULL},

    {"dense", "MODEL", NW_VALUE_PATH, JOB(dense), TRAINING | ONLY(REPORT),
     "the model that the store was made from", .fallback = NULL},
    {"calib", "TEXT", NW_VALUE_PATHS, JOB(sweep.calib), CALIBRATING,
     "calibration data: text, JSON or Parquet, as a file, a folder or a quoted pattern; repeatable",
     .fallback = NULL},
    {"calib-shares", "A,B", NW_VALUE_SHARES, JOB(sweep.calib_shares), CALIBRATING,
     "the shares of the windows that come from each --calib, in order, as 3,1", .fallback = "by their sizes"},
    {"text", "TEXT", NW_VALUE_PATHS, JOB(eval.text), SCORING | PUBLISHING | ONLY(TOKENIZE),
     "text, JSON or Parquet, as a file, a folder or a quoted pattern; repeatable", .fallback = NULL},
    {"text-key", "KEY", NW_VALUE_TEXT, JOB(sweep.text_key), SWEEPING | ONLY(TOKENIZE),
     "the field of a record that holds its text, turns or token ids", .fallback = "text"},
    {"encoding", "NAME", NW_VALUE_TEXT, JOB(sweep.encoding), SWEEPING | ONLY(TOKENIZE),
     "character encoding of the text, as iconv names it", .fallback = "detected"},
    {"samples", "N", NW_VALUE_INTEGER, JOB(sweep.samples), CALIBRATING,
     "calibration windows", "128", .least = 1, .most = MANY},
    {"seq-len", "L", NW_VALUE_INTEGER, JOB(sweep.seq_len), SWEEPING,
     "tokens in a window", "the model's context, at most 4096, or in distill 512", .least = 1, .most = MANY},
    {"pick", NULL, NW_VALUE_CHOICE, JOB(sweep.pick), CALIBRATING,
     "take windows from anywhere in the text, or from its start", .choices = pick_names},
    {"seed", "S", NW_VALUE_INTEGER, JOB(sweep.seed), CALIBRATING | ONLY(GENERATE),
     "seed of every random choice", .least = 0, .most = (double)INT64_MAX},

    {"windows", "N", NW_VALUE_INTEGER, JOB(eval.windows), SCORING | PUBLISHING,
     "score only the first N windows", "all; in quantize without --text, a few that --calib has to spare", .least = 1, .most = MANY},
    {"against", "MODEL", NW_VALUE_PATH, JOB(eval.against), SCORING,
     "add KL divergence from this model, and top-1 agreement with it", .fallback = NULL},
    {"protocol", NULL, NW_VALUE_CHOICE, JOB(eval.protocol), SCORING,
     "score whole windows, or their second halves as llama-perplexity does", .choices = protocol_names},
    {"task", "NAME=FILE", NW_VALUE_PATHS, JOB(eval.tasks), SCORING,
     "winogrande, rte, piqa, arc_easy or arc_challenge, with its file; repeatable", .fallback = NULL},
    {"limit", "N", NW_VALUE_INTEGER, JOB(eval.limit), SCORING,
     "score only the first N items of each task", "all", .least = 1, .most = MANY},
    {"bos", NULL, NW_VALUE_CHOICE, JOB(eval.bos), SCORING,
     "start task prompts with BOS if the tokenizer does, or never", .choices = bos_names},

    {"epochs", "N", NW_VALUE_INTEGER, JOB(finetune.epochs), TRAINING,
     "most passes over the training windows; finetune makes them for each block",
     "5; in distill 2, or 1 from 256 windows on", .least = 1, .most = MANY},
    {"batch", "N", NW_VALUE_INTEGER, JOB(finetune.batch), TRAINING,
     "windows in a training step", "2; in distill up to 8", .least = 1, .most = MANY},
    {"validation-samples", "N", NW_VALUE_INTEGER, JOB(finetune.validation_samples), ONLY(FINETUNE) | ONLY(PLAN),
     "how many of the windows are held out", "a quarter", .least = 1, .most = MANY},
    {"learning-rate", "RATE", NW_VALUE_REAL, JOB(finetune.learning_rate), TRAINING,
     "Adam's step size", "chosen for the model", .least = 1e-12, .most = 1e3},

    {"prompt", "TEXT", NW_VALUE_TEXT, JOB(generate.prompt), ONLY(GENERATE), "the text to continue", .fallback = NULL},
    {"tokens", "N", NW_VALUE_INTEGER, JOB(generate.tokens), ONLY(GENERATE),
     "most tokens to add", .least = 1, .most = MANY},
    {"temperature", "T", NW_VALUE_REAL, JOB(generate.temperature), ONLY(GENERATE),
     "sample at this temperature; 0 is greedy", .least = 0, .most = 1e3},

    {"format", NULL, NW_VALUE_CHOICE, JOB(export.format), ONLY(EXPORT),
     "expand a folder's weights, or keep them packed: for vLLM, for transformers with nowag, or for mlx-lm",
     .choices = nw_folder_format_names},
    {"dtype", NULL, NW_VALUE_CHOICE, JOB(export.dtype), ONLY(EXPORT),
     "type of the written weights", "the source's", .choices = dtype_names},
    {"split", "SIZE", NW_VALUE_SIZE, JOB(export.split), ONLY(EXPORT) | ONLY(QUANTIZE),
     "write a GGUF in numbered parts of at most this size, as 48G", "one file; in quantize, as the hub requires", .least = 1, .most = 0x1p60},
    {"modelfile", "FILE", NW_VALUE_PATH, JOB(export.modelfile), ONLY(EXPORT),
     "also write Ollama's Modelfile for a GGUF, with its chat template", .fallback = NULL},
    {"scores", "FILE.json", NW_VALUE_PATHS, JOB(export.scores), ONLY(EXPORT) | ONLY(REPORT),
     "what eval --json printed, for the model card or the report; repeatable", .fallback = NULL},
    {"base-model", "NAME", NW_VALUE_TEXT, JOB(export.base_model), ONLY(EXPORT) | ONLY(QUANTIZE),
     "the dense model's name on the hub, for the card", .fallback = "the name that it was given by"},
    {"card", "FILE.md", NW_VALUE_PATH, JOB(export.card), ONLY(EXPORT),
     "where the model card goes", .fallback = "a folder's README.md; none for a GGUF"},
    {"verify", NULL, NW_VALUE_FLAG, JOB(info.verify), ONLY(INFO),
     "check every byte against its hash", .fallback = NULL},
    {"write-job", "FILE.yaml", NW_VALUE_PATH, JOB(info.write_job), ONLY(INFO),
     "write the settings that a target chose as a job file, to edit and run", .flag_only = true},

    {"precision", NULL, NW_VALUE_CHOICE, JOB(sweep.precision), SWEEPING | ONLY(GENERATE),
     "arithmetic of the linear layers and the covariances; int8 is the fastest, and bf16 needs oneDNN",
     "f32; quantize takes int8 for all but its finest entries",
     .choices = nw_precision_names},
    {"threads", "N", NW_VALUE_INTEGER, JOB(sweep.threads), EVERY,
     "threads of each rank", "its fair share of the node's cores", .least = 1, .most = 4096},
    {"memory", "SIZE", NW_VALUE_SIZE, JOB(sweep.memory), SWEEPING | CONVERTING,
     "memory budget of each rank, as 8G", "from Slurm, the cgroup or the node", .least = 1, .most = 0x1p60},
    {"scratch", "DIR", NW_VALUE_PATH, JOB(sweep.scratch), SWEEPING,
     "where hidden states go when they exceed the budget", .fallback = "$TMPDIR"},
    {"checkpoint-dir", "DIR", NW_VALUE_PATH, JOB(checkpoint_dir), SWEEPING,
     "keep checkpoints here", .fallback = "with the output; eval keeps none, and so does not resume"},
    {"checkpoint-every", "SECONDS", NW_VALUE_DURATION, JOB(sweep.checkpoint_every), CALIBRATING | ONLY(EVAL),
     "time between checkpoints, as 900, 15m or 00:15:00", .least = 0, .most = 1e9},
    {"time-limit", "SECONDS", NW_VALUE_DURATION, JOB(sweep.time_limit), SWEEPING | CONVERTING,
     "stop after this long, with exit status 75, as 3600, 1h or 01:00:00", "none", .least = 0, .most = 1e9},
    {"peer-timeout", "SECONDS", NW_VALUE_DURATION, offsetof(nw_request, peer_timeout), SWEEPING,
     "end with exit status 75 if a rank is frozen or cut off for this long; 0 waits for ever",
     .least = 0, .most = 1e9},
    {"overwrite", NULL, NW_VALUE_FLAG, JOB(overwrite), WRITING,
     "start afresh, replacing an output that nowag wrote", .fallback = NULL},

    {"job", "FILE.yaml", NW_VALUE_PATH, offsetof(nw_request, job_file), EVERY,
     "read options from a job file; flags win", .flag_only = true},
    {"json", NULL, NW_VALUE_FLAG, offsetof(nw_request, json), EVERY,
     "print the result as one JSON value", .fallback = NULL},
    {"quiet", NULL, NW_VALUE_FLAG, offsetof(nw_request, quiet), EVERY, "show no progress", .fallback = NULL},
    {"help", NULL, NW_VALUE_FLAG, offsetof(nw_request, help), EVERY, "show the help", .flag_only = true},
    {"version", NULL, NW_VALUE_FLAG, offsetof(nw_request, version), EVERY,
     "show the version", .flag_only = true},
    {0},
};
/* clang-format on */

_Static_assert(NW_COUNT(nw_options) <= 8 * sizeof(nw_option_set), "nw_option_set has a bit for each option");
_Static_assert(sizeof(nw_method) == sizeof(int), "choices are stored as int");

const nw_command *nw_command_find(const char *name)
{
    for (int id = 0; id < NW_COMMANDS; id++)
        if (strcmp(nw_commands[id].name, name) == 0)
            return &nw_commands[id];
    return NULL;
}

const nw_option *nw_option_find(const char *name)
{
    for (const nw_option *option = nw_options; option->name; option++)
        if (strcmp(option->name, name) == 0)
            return option;
    return NULL;
}

bool nw_option_applies(const nw_option *option, const nw_command *command)
{
    return command ? option->commands >> command->id & 1 : option->commands == EVERY;
}

bool nw_option_is_setting(const nw_option *option)
{
    return option->offset >= JOB(recipe.settings) &&
           option->offset < JOB(recipe.settings) + sizeof(nw_settings);
}
