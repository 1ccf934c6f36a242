/* Run by the build: prints the manual page, or the bash completion, from the option table. */
#include <ctype.h>
#include <stdio.h>
#include <string.h>

#include "cli/help.h"

static void print_roff(const char *before, const char *text)
{
    printf("%s\\&", before);
    for (; *text; text++)
        printf("%s%c", *text == '-' || *text == '\\' ? "\\" : "", *text);
    putchar('\n');
}

static void print_option_entry(const nw_option *option)
{
    print_roff(".TP\n.B ", nw_help_flag(option).text);
    print_roff("", nw_help_meaning(option).text);
    if (nw_option_applies(option, NULL))
        return;
    const char *separator = ".br\nFor ";
    for (int id = 0; id < NW_COMMANDS; id++)
        if (nw_option_applies(option, &nw_commands[id])) {
            printf("%s%s", separator, nw_commands[id].name);
            separator = ", ";
        }
    puts(".");
}

static void print_manual_page(void)
{
    printf(".TH NOWAG 1 \"\" \"nowag %s\"\n.SH NAME\nnowag \\- %s\n", NW_VERSION, nw_help_tagline);
    puts(".SH SYNOPSIS\n.B nowag\nCOMMAND OPERAND... [OPTION...]\n.SH COMMANDS");
    for (const nw_command *command = nw_commands; command < nw_commands + NW_COMMANDS; command++) {
        print_roff(".TP\n.B ", nw_help_synopsis(command).text);
        printf("%c%s.\n", toupper((unsigned char)command->summary[0]), command->summary + 1);
        print_roff("", command->details);
    }
    puts(".SH OPTIONS");
    for (const nw_option *option = nw_options + NW_OPERANDS; option->name; option++)
        print_option_entry(option);
    for (const nw_help_topic *topic = nw_help_topics; topic->heading; topic++) {
        fputs(".SH ", stdout);
        for (const char *at = topic->heading; *at; at++)
            putchar(toupper((unsigned char)*at));
        print_roff("\n", topic->text);
    }
    puts(".SH SEE ALSO\n.BR mpirun (1),\n.BR sbatch (1),\nand the pages in share/doc/nowag.");
}

static void print_flags(const nw_command *command)
{
    for (const nw_option *option = nw_options + NW_OPERANDS; option->name; option++)
        if (nw_option_applies(option, command))
            printf(" --%s", option->name);
}

/* Where it offers nothing, bash completes file names. */
static void print_completion(void)
{
    puts("# Bash completion for nowag, generated from its option table.\n"
         "_nowag() {\n"
         "    local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} words=\n"
         "    [[ $previous == = ]] && previous=${COMP_WORDS[COMP_CWORD - 2]}\n"
         "    [[ $current == = ]] && current=\n"
         "    if ((COMP_CWORD == 1)); then");
    fputs("        words='--help --version", stdout);
    for (int id = 0; id < NW_COMMANDS; id++)
        printf(" %s", nw_commands[id].name);
    puts("'\n    elif [[ $current == -* ]]; then\n        case ${COMP_WORDS[1]} in");
    for (int id = 0; id < NW_COMMANDS; id++) {
        printf("        %s) words='", nw_commands[id].name);
        print_flags(&nw_commands[id]);
        puts("' ;;");
    }
    puts("        esac\n    else\n        case $previous in");
    for (const nw_option *option = nw_options; option->name; option++) {
        if (!option->choices)
            continue;
        printf("        --%s) words='", option->name);
        for (const char *const *choice = option->choices; *choice; choice++)
            printf(" %s", *choice);
        puts("' ;;");
    }
    puts("        esac\n"
         "    fi\n"
         "    mapfile -t COMPREPLY < <(compgen -W \"$words\" -- \"$current\")\n"
         "}\n"
         "complete -o default -F _nowag nowag");
}

int main(int count, char **arguments)
{
    if (count == 2 && strcmp(arguments[1], "page") == 0)
        print_manual_page();
    else if (count == 2 && strcmp(arguments[1], "completion") == 0)
        print_completion();
    else
        return NW_BAD_INPUT;
    return fflush(stdout) == 0 ? NW_OK : NW_FAILED;
}
