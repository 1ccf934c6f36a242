#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../check.h"
#include "base/numbers.h"
#include "request/job_file.h"
#include "request/request.h"

static char folder[] = "job-files-XXXXXX";

static const char mixed_job[] = "include: base.yaml\n"
                                "Model: in\n"
                                "output: out\n"
                                "calib: [a, b]\n"
                                "SEQ_LEN: 64\n"
                                "windows: 3\n"
                                "dim: 4\n"
                                "matrices:\n"
                                "  - {match: '*.q_proj.*', method: dense}\n"
                                "  - match: '*.down_proj.*'\n"
                                "    bits: 3\n";

static int enter_folder(void **state)
{
    (void)state;
    return !mkdtemp(folder) || chdir(folder) != 0;
}

static int leave_folder(void **state)
{
    (void)state;
    remove("job.yaml");
    remove("base.yaml");
    return chdir("..") != 0 || rmdir(folder) != 0;
}

static void write_text(const char *path, const char *text)
{
    remove(path);
    FILE *file = fopen(path, "w");
    assert_non_null(file);
    fputs(text, file);
    assert_int_equal(fclose(file), 0);
}

static nw_status load(const char *text, const char *command, const char *flag, nw_request *request)
{
    write_text("job.yaml", text);
    const char *arguments[] = {command, "--job=job.yaml", flag};
    assert_ok(nw_request_parse(flag ? 3 : 2, arguments, request));
    json_t *values;
    NW_TRY(nw_job_file_read("job.yaml", NULL, &values));
    return nw_request_add_job(request, values);
}

static void flags_beat_the_file_which_beats_its_includes(void **state)
{
    (void)state;
    write_text("base.yaml", "dim: 8\nsamples: 5\nrefine: Yes\ncalib: c\n");
    nw_request request;
    assert_ok(load(mixed_job, "compress", "--calib=d", &request));
    assert_ok(nw_request_check(&request));
    const nw_job *job = &request.job;
    assert_true(job->recipe.settings.dim == 4 && job->sweep.samples == 5 && job->sweep.seq_len == 64 &&
                job->recipe.settings.refine);
    assert_string_equal(job->model, "in");
    assert_int_equal(job->sweep.calib.count, 1);
    assert_string_equal(job->sweep.calib.items[0], "d");
    assert_int_equal(job->eval.windows, 0);
    nw_request_free(&request);

    assert_ok(load(mixed_job, "eval", "store", &request));
    assert_true(job->eval.windows == 3 && job->sweep.calib.count == 0 && job->recipe.rule_count == 0 &&
                !job->output);
    assert_string_equal(job->model, "store");
    nw_request_free(&request);
}

static void rules_inherit_the_final_settings(void **state)
{
    (void)state;
    write_text("base.yaml", "iterations: 7\n");
    nw_request request;
    assert_ok(load(mixed_job, "compress", "--dim=2", &request));
    const nw_rule *rules = request.job.recipe.rules;
    assert_int_equal(request.job.recipe.rule_count, 2);
    assert_string_equal(rules[0].pattern, "*.q_proj.*");
    assert_int_equal(rules[0].settings.method, NW_METHOD_DENSE);
    assert_int_equal(rules[1].settings.method, NW_METHOD_VQ);
    assert_true(rules[1].settings.bits == 3 && rules[1].settings.dim == 2 &&
                rules[1].settings.iterations == 7);
    assert_true(request.job.recipe.settings.bits == 2);
    nw_request_free(&request);

    assert_ok(load(mixed_job, "compress", "--dim=6", &request));
    assert_int_equal(nw_request_check(&request), NW_BAD_INPUT);
    assert_non_null(strstr(nw_message(), "*.down_proj.*"));
    nw_request_free(&request);
}

static void mistakes_are_refused_with_their_line(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"# nothing\n", "holds no options"},
        {"method=vq\n", "holds no options"},
        {"dim: 2\nmethd: vq\n", "line 2: unknown key \"methd\"; did you mean method?"},
        {"seq-len: 2\n\nSeq_Len: 4\n", "line 3: seq-len is given twice"},
        {"dim: six\n", "line 1: dim expects a whole number"},
        {"windows: all\n", "windows expects"},
        {"calib:\n", "calib has no value"},
        {"dim: [2, 4]\n", "plain value"},
        {"calib: \"a\\0b\"\n", "NUL"},
        {"help: true\n", "command line only"},
        {"job: other.yaml\n", "include"},
        {"include: job.yaml\n", "include each other"},
        {"include: absent.yaml\n", "absent.yaml"},
        {"dim: 2\n---\ndim: 4\n", "line 3: a second YAML document"},
        {"matrices:\n  - bits: 3\n", "line 2: each entry of matrices needs a pattern"},
        {"matrices:\n  - {match: a, samples: 3}\n", "whole job"},
        {"matrices:\n  - {mach: a}\n", "did you mean match?"},
        {"matrices:\n  - match: *.q_proj\n", "line 2: not valid YAML"},
        {"dim: 2\nbits:\u00a02\nseed: 1\n", "Line 2 has a no-break space"},
        {"# caf\xE9\ndim: 2\n", "--encoding"},
        {"matrices: &loop [*loop]\n", "needs a pattern"},
        {"calib: [[[[[[[[[a]]]]]]]]]\n", "nesting"},
    };
    for (size_t at = 0; at < NW_COUNT(cases); at++) {
        nw_request request;
        if (load(cases[at][0], "compress", NULL, &request) != NW_BAD_INPUT ||
            !strstr(nw_message(), cases[at][1]))
            fail_msg("%s gave \"%s\"", cases[at][0], nw_message());
        nw_request_free(&request);
    }
}

static void a_damaged_file_is_read_or_refused(void **state)
{
    (void)state;
    static const char symbols[] = "-:[]{},&*#'\"|> \n\t\xff!%?a0";
    write_text("base.yaml", "dim: 8\n");
    int refused = 0;
    for (uint64_t trial = 0; trial < 500; trial++) {
        char text[sizeof mixed_job];
        memcpy(text, mixed_job, sizeof text);
        text[nw_random(1, trial) % (sizeof text - 1)] = symbols[nw_random(2, trial) % (sizeof symbols - 1)];
        nw_request request;
        nw_status status = load(text, "compress", NULL, &request);
        assert_true(status == NW_OK || status == NW_BAD_INPUT);
        refused += status == NW_BAD_INPUT;
        nw_request_free(&request);
    }
    assert_in_range(refused, 1, 499);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(flags_beat_the_file_which_beats_its_includes),
        cmocka_unit_test(rules_inherit_the_final_settings),
        cmocka_unit_test(mistakes_are_refused_with_their_line),
        cmocka_unit_test(a_damaged_file_is_read_or_refused),
    };
    return cmocka_run_group_tests(tests, enter_folder, leave_folder);
}
