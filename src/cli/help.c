#include "cli/help.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "request/values.h"

enum { PAGE_WIDTH = 100, COMMAND_COLUMN = 13, OPTION_COLUMN = 30 };

const char nw_help_tagline[] = "compress large language models on CPUs, from one core to a cluster";

const nw_help_topic nw_help_topics[] = {
    {"Models and ranks", "MODEL is a Hugging Face folder or a store. Every command runs alone; compress, "
                         "finetune, distill, stats and eval also spread over the ranks of mpirun or srun."},
    {"Job files", "A job file is YAML. Its keys are the long options, model and output for the operands, "
                  "include for other job files, and matrices for settings by pattern. Keys that do not apply "
                  "to a command are ignored."},
    {"Exit status", "0 done; 1 failed while working; 2 bad usage or input; 75 stopped by SIGUSR1, SIGTERM, "
                    "SIGINT, SIGHUP, --time-limit or --peer-timeout: run the same command to go on."},
    {"Environment", "NOWAG_KERNELS=reference|avx2|avx512|neon caps the instruction set. NOWAG_NUMA=off "
                    "ignores NUMA domains. NOWAG_AMX=on|off says whether int8 goes through oneDNN, which is "
                    "otherwise timed on a CPU with AMX."},
    {NULL, NULL},
};

NW_PRINTF(2) static void extend(nw_help_line *line, const char *format, ...)
{
    size_t used = strlen(line->text);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line->text + used, sizeof line->text - used, format, arguments);
    va_end(arguments);
}

nw_help_line nw_help_flag(const nw_option *option)
{
    nw_help_line line = {""};
    extend(&line, "--%s", option->name);
    if (option->kind != NW_VALUE_FLAG)
        extend(&line, " %s", nw_option_placeholder(option).text);
    return line;
}

nw_help_line nw_help_meaning(const nw_option *option)
{
    nw_help_line line = {""};
    extend(&line, "%s", option->help);
    nw_option_text fallback = nw_option_default(option);
    if (fallback.text[0])
        extend(&line, " (default: %s)", fallback.text);
    return line;
}

nw_help_line nw_help_synopsis(const nw_command *command)
{
    nw_help_line line = {""};
    extend(&line, "nowag %s", command->name);
    for (int position = 0; position < NW_OPERANDS && command->operands[position]; position++)
        extend(&line, " %s", command->operands[position]);
    for (int need = 0; need < NW_NEEDS && command->needs[need][0]; need++) {
        nw_help_line first = nw_help_flag(nw_option_find(command->needs[need][0]));
        const char *other = command->needs[need][1];
        if (other)
            extend(&line, " (%s | %s)", first.text, nw_help_flag(nw_option_find(other)).text);
        else
            extend(&line, " %s", first.text);
    }
    extend(&line, " [OPTION...]");
    return line;
}

/* A term, and its text wrapped to the right of `indent`. */
static void print_entry(const char *term, int indent, const char *text)
{
    int column = *term ? printf("  %s", term) : 0;
    if (column > 0 && column + 2 > indent) {
        putchar('\n');
        column = 0;
    }
    while (*text) {
        int length = (int)strcspn(text, " ");
        if (column > indent && column + 1 + length > PAGE_WIDTH) {
            putchar('\n');
            column = 0;
        }
        column += printf("%*s%.*s", column > indent ? 1 : indent - column, "", length, text);
        text += length + strspn(text + length, " ");
    }
    putchar('\n');
}

static void print_overview(void)
{
    printf("nowag: %s\n\nUsage: nowag COMMAND OPERAND... [OPTION...]\n\nCommands:\n", nw_help_tagline);
    for (int id = 0; id < NW_COMMANDS; id++)
        print_entry(nw_commands[id].name, COMMAND_COLUMN, nw_commands[id].summary);
    for (const nw_help_topic *topic = nw_help_topics; topic->heading; topic++) {
        printf("\n%s:\n", topic->heading);
        print_entry("", 2, topic->text);
    }
    puts("\nOptions of every command (nowag COMMAND --help has the others):");
}

void nw_help_print(const nw_command *command)
{
    if (command) {
        printf("nowag %s: %s\n\nUsage: %s\n\n", command->name, command->summary,
               nw_help_synopsis(command).text);
        print_entry("", 0, command->details);
        puts("\nOptions:");
    } else {
        print_overview();
    }
    for (const nw_option *option = nw_options + NW_OPERANDS; option->name; option++)
        if (nw_option_applies(option, command))
            print_entry(nw_help_flag(option).text, OPTION_COLUMN, nw_help_meaning(option).text);
}
